import type { AgentKeeperError } from '../../wire/error.js';
import type { Call } from './call.js';
import { NODE_LIMITS } from './limits.js';
import { REVOKED, refusal, STOPPING } from './refusal.js';

/** Calls that start in one turn of the event loop before the rest must queue. */
const PER_TURN = 512;
/** What each queue gets of a turn, so that upkeep passes new work and neither starves. */
const PER_QUEUE = 192;

const TOO_LATE = refusal('DEADLINE_EXCEEDED', 'the deadline passed before this busy node could start the call');
const GONE = refusal('CANCELLED', 'the caller left before this busy node could start the call');

type QueueName = 'upkeep' | 'work' | 'refusals';

interface Queued {
  call: Call;
  next(): void;
}

/**
 * Paces calls that come one to a request. Reading such a request costs far more than running it, and
 * cannot be put off. But callers send their next when they get an answer, so answering a bounded number
 * in each turn keeps turns short, and Raft and the batch streams prompt. That goes for refusals too.
 */
export class Intake {
  private readonly queues: Record<QueueName, Queued[]> = { upkeep: [], work: [], refusals: [] };
  private started = 0;
  private scheduled = false;

  /** The calls that are admitted and have not started. */
  get size(): number {
    return this.queues.upkeep.length + this.queues.work.length;
  }

  /** Whether a call may start at once, in which case it is counted. */
  hasRoom(): boolean {
    this.schedule();
    return this.size === 0 && ++this.started <= PER_TURN;
  }

  defer(call: Call, upkeep: boolean, start: () => void): void {
    let queued = true;
    const next = (): void => {
      queued = false;
      if (call.answered) return;
      if (call.identity.revoked) call.fail(REVOKED);
      else if (performance.now() >= call.deadlineMs) call.fail(TOO_LATE);
      else start();
    };
    this.queues[upkeep ? 'upkeep' : 'work'].push({ call, next });
    // A call that was given up must not start after its caller's next one, which may be meant to undo it.
    call.context.onCancel?.(() => {
      if (queued) call.fail(GONE);
    });
    this.schedule();
  }

  refuse(call: Call, error: AgentKeeperError): void {
    const { refusals } = this.queues;
    const isFirst = refusals.length === 0 && ++this.started <= PER_TURN;
    if (isFirst || refusals.length >= NODE_LIMITS.upkeepBacklog) call.fail(error);
    else refusals.push({ call, next: () => call.fail(error) });
    this.schedule();
  }

  close(): void {
    for (const queue of Object.values(this.queues)) for (const { call } of queue.splice(0)) call.fail(STOPPING);
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(this.turn);
  }

  private readonly turn = (): void => {
    this.scheduled = false;
    this.started = 0;
    for (const queue of Object.values(this.queues)) {
      for (const { call, next } of queue.splice(0, PER_QUEUE)) {
        this.started++;
        try {
          next();
        } catch (error) {
          call.fail(error);
        }
      }
    }
    if (this.started > 0) this.schedule();
  };
}
