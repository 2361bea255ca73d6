// Watches with one filter share one stream. Each starts on a stream of its own, which fixes where it
// begins, and gives that up once the shared one is at or before the same place.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Event, EventBatch } from '../wire/generated/messages.js';
import { onAbort } from './abort.js';
import { eventBatches } from './events.js';
import type { Transport } from './transport/transport.js';

interface Filter {
  topics: string[] | undefined;
  key: string | undefined;
}

/** A watch with this many events unread goes back to its own stream, so that it holds up nobody. */
const MOST_UNREAD = 1024;

/** One watch's place on a shared stream. */
class Seat {
  private readonly unread: Event[][] = [];
  private unreadCount = 0;
  private open = true;
  private wake = (): void => {};

  /** `next` is the first sequence that has not been given to this watch. */
  constructor(public next: number) {}

  /** Returns false, and takes nothing, if the watch is too far behind. */
  offer({ events, sequence }: EventBatch): boolean {
    if (this.unreadCount >= MOST_UNREAD) return false;
    const { next } = this;
    const fresh = (events[0]?.sequenceNumber ?? next) < next ? events.filter((e) => e.sequenceNumber >= next) : events;
    this.next = Math.max(next, sequence + 1);
    if (fresh.length > 0) {
      this.unread.push(fresh);
      this.unreadCount += fresh.length;
      this.wake();
    }
    return true;
  }

  close(): void {
    this.open = false;
    this.wake();
  }

  /** Ends once the seat is closed and all that it took has been read. */
  async *groups(): AsyncGenerator<Event[]> {
    while (this.open || this.unread.length > 0) {
      const events = this.unread.shift();
      this.unreadCount -= events?.length ?? 0;
      if (events) yield events;
      else await new Promise<void>((resolve) => (this.wake = resolve));
    }
  }
}

/** A stream that runs while it has seats. */
class Feed {
  private readonly seats = new Set<Seat>();
  private readonly stop = new AbortController();

  constructor(
    transport: Transport,
    filter: Filter,
    private next: number,
  ) {
    const batches = eventBatches(transport, { ...filter, startSequence: next }, this.stop.signal, Infinity);
    // After a failure each watch goes back to its own stream, and so gets the error for its own place, if any.
    this.pump(batches).catch(() => {
      for (const seat of this.seats) this.remove(seat);
    });
  }

  get running(): boolean {
    return !this.stop.signal.aborted;
  }

  /** Gives nothing if the feed has passed `next`. */
  add(next: number): Seat | undefined {
    if (next < this.next) return undefined;
    const seat = new Seat(next);
    this.seats.add(seat);
    return seat;
  }

  remove(seat: Seat): void {
    seat.close();
    this.seats.delete(seat);
    if (this.seats.size === 0) this.stop.abort();
  }

  private async pump(batches: AsyncIterable<EventBatch>): Promise<void> {
    for await (const batch of batches) {
      this.next = Math.max(this.next, batch.sequence + 1);
      for (const seat of this.seats) if (!seat.offer(batch)) this.remove(seat);
      // Lets the watches read, or a burst would put even prompt ones behind.
      await nextTurn();
    }
  }
}

/** The open watches of one filter. */
interface Audience {
  size: number;
  feed?: Feed;
}

export class Feeds {
  private readonly audiences = new Map<string, Audience>();

  constructor(private readonly transport: Transport) {}

  /** As `eventGroups`, but other watches may be given the same objects. */
  async *follow(filter: Filter, first: number, signal: AbortSignal, timeoutMs: number): AsyncGenerator<Event[]> {
    const id = JSON.stringify([filter.key ?? '', filter.topics ?? []]);
    const audience = this.audiences.get(id) ?? { size: 0 };
    const alone = (startSequence: number, patienceMs: number): AsyncIterable<EventBatch> =>
      eventBatches(this.transport, { ...filter, startSequence }, signal, patienceMs);
    let seat: Seat | undefined;
    let leave = (): void => {};
    const unlisten = onAbort(signal, () => leave());
    this.audiences.set(id, audience);
    audience.size++;
    try {
      for await (const { events, sequence } of alone(first, timeoutMs)) {
        yield events;
        if (audience.size === 1 || signal.aborted) continue;
        const next = Math.max(first, sequence + 1);
        const feed = audience.feed?.running ? audience.feed : new Feed(this.transport, filter, next);
        audience.feed = feed;
        seat = feed.add(next);
        if (!seat) continue;
        leave = feed.remove.bind(feed, seat);
        break;
      }
      if (!seat) return;
      yield* seat.groups();
      for await (const { events } of alone(seat.next, Infinity)) yield events;
    } finally {
      leave();
      unlisten();
      if (--audience.size === 0) this.audiences.delete(id);
    }
  }
}
