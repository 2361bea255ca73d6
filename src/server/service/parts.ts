import type { Search } from '../../search/contract.js';
import type { AgentCard } from '../../wire/generated/messages.js';
import type { ClusterAdmin, ReplicaListener, Replicated } from '../contract.js';
import type { Logger } from '../logger.js';
import { Access, type AccessOptions } from './access.js';
import { Acquires } from './acquires.js';
import { Answers } from './answers.js';
import type { CallHost } from './call.js';
import { Claims } from './claims.js';
import { Cleanup } from './cleanup.js';
import { Pacer } from './pacer.js';
import { Ranking } from './ranking.js';
import { Backups } from './streams/backups.js';
import { Hub } from './streams/hub.js';
import { WaitingRoom } from './waiting-room.js';

export interface PartsOptions {
  replicated: Replicated;
  admin: ClusterAdmin;
  search: Search;
  log: Logger;
  access: AccessOptions;
}

const TICK_MS = 250;
const TICKS_PER_SWEEP = 4;

/** What operations run on. It passes the replica's changes, and the passing of time, to each part. */
export class Parts implements CallHost, ReplicaListener {
  readonly replicated: Replicated;
  readonly admin: ClusterAdmin;
  readonly log: Logger;
  readonly access: Access;
  readonly room: WaitingRoom;
  readonly acquires: Acquires;
  readonly claims: Claims;
  readonly ranking: Ranking;
  readonly hub: Hub;
  readonly backups: Backups;
  readonly pacer = new Pacer();
  readonly answers = new Answers();
  backlogBytes = 0;
  /** Changes whenever the set of ALIVE agents does. */
  aliveVersion = 0;
  private readonly cleanup: Cleanup;
  private readonly search: Search;
  private readonly timer: NodeJS.Timeout;
  private ticks = 0;

  constructor({ replicated, admin, search, log, access }: PartsOptions) {
    this.replicated = replicated;
    this.admin = admin;
    this.search = search;
    this.log = log;
    this.access = new Access(replicated, access);
    this.room = new WaitingRoom(replicated, this.access);
    this.cleanup = new Cleanup(replicated);
    this.acquires = new Acquires(replicated, this.room, this.cleanup);
    this.claims = new Claims(replicated, this.room, this.cleanup);
    this.ranking = new Ranking(replicated, search);
    this.hub = new Hub(replicated);
    this.backups = new Backups(admin);
    this.timer = setInterval(() => this.tick(), TICK_MS).unref();
    search.reset(replicated.state.aliveAgents());
    replicated.listen(this);
  }

  agentUp(agentId: string, card: AgentCard): void {
    this.aliveVersion++;
    this.search.add(agentId, card);
  }

  agentDown(agentId: string): void {
    this.aliveVersion++;
    this.search.remove(agentId);
  }

  waitEnded(agentId: string, waitId: string): void {
    this.acquires.waitEnded(agentId, waitId);
  }

  taskPending(): void {
    this.claims.wakeOne();
  }

  tokenRevoked(tokenId: string): void {
    this.access.revoke(tokenId);
  }

  applied(): void {
    this.acquires.applied();
    this.hub.applied();
  }

  restored(): void {
    const { sequence } = this.replicated.state;
    // Founding a cluster also replaces the state, with an empty one.
    if (sequence > 0) this.log.info({ sequence }, 'installed a snapshot from the leader');
    this.aliveVersion++;
    this.search.reset(this.replicated.state.aliveAgents());
    this.access.recheck();
    this.acquires.restored();
    this.claims.sweep();
    this.hub.restored();
  }

  close(): void {
    clearInterval(this.timer);
    this.answers.close();
    this.cleanup.close();
    this.hub.interruptAll('this node is shutting down');
    this.access.close();
  }

  private tick(): void {
    const nowMs = performance.now();
    this.room.tick(nowMs);
    this.hub.tick(nowMs);
    if (++this.ticks % TICKS_PER_SWEEP === 0) this.claims.sweep();
  }
}
