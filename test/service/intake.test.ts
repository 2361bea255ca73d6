import { setImmediate as turn } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { NODE_LIMITS } from '../../src/server/service/limits.js';
import { ADMIN_TOKEN, Cluster, settle } from './replicas.js';

const BURST = 1500;

/** A node that has just been sent more calls than it starts in one turn. */
async function swamped(options = {}, context = {}) {
  const cluster = new Cluster(options);
  const { a } = cluster;
  const agentId = await a.register('holder', {}, context);
  const rival = await a.register('rival', {}, context);
  await settle();
  const burst = () =>
    Array.from({ length: BURST }, (_, i) => a.call('acquireLease', { taskId: `t${i}`, agentId }, context));
  const logged = (op: string) => a.proposed.filter((command) => command.op === op);
  return { ...cluster, agentId, rival, burst, logged };
}

test('a burst starts over several turns, in order, and upkeep and batched calls pass it', async () => {
  const { a, agentId, burst, logged } = await swamped();
  const calls = burst();
  a.call('heartbeat', { agentId });
  a.call('campaign', { group: 'g', agentId }, { session: 1, call: 1 });
  expect(logged('campaign')).toHaveLength(1);
  await turn();
  expect(logged('heartbeat')).toHaveLength(1);
  expect(logged('acquireLease').length).toBeLessThan(BURST);
  expect((await Promise.all(calls)).every(({ acquired }) => acquired)).toBe(true);
  expect(logged('acquireLease').map(({ input }) => input.taskId)).toEqual(calls.map((_, i) => `t${i}`));
});

test('a queued call that is cancelled or overdue never starts', async () => {
  const { a, agentId, burst, logged } = await swamped();
  burst();
  const calls = [{}, { timeoutMs: 100 }].map((context) => a.call('campaign', { group: 'g', agentId }, context));
  calls[0].cancel('withdrawn');
  vi.advanceTimersByTime(100);
  await settle();
  expect([calls.map(({ code }) => code), logged('campaign')]).toEqual([['CANCELLED', 'DEADLINE_EXCEEDED'], []]);
});

test('an acquire that was queued and then waits can still be withdrawn', async () => {
  const { a, rival, burst } = await swamped();
  burst();
  const call = a.call('acquireLease', { taskId: 't0', agentId: rival, waitMs: 60_000 });
  await settle();
  const waiting = async () => (await a.call('getLease', { taskId: 't0' })).waitingAgentIds;
  expect(await waiting()).toEqual([rival]);
  call.cancel('withdrawn');
  await settle();
  expect(await waiting()).toEqual([]);
});

test('a queued call does not outlive its token', async () => {
  const admin = { token: ADMIN_TOKEN };
  const { a, burst, logged } = await swamped({ auth: true }, admin);
  const token = await a.token('AGENT', 'brief');
  await settle();
  burst();
  const call = a.call('createTask', { type: 't' }, { token });
  a.call('revokeToken', { id: 'brief' }, admin);
  await settle();
  expect([call.code, logged('createTask')]).toEqual(['UNAUTHENTICATED', []]);
});

test('queued calls count towards the limit, and are answered at shutdown', async () => {
  const { a, agentId, burst } = await swamped();
  a.backlog = NODE_LIMITS.backlog - 100;
  const calls = burst();
  expect(a.service.shed('acquireLease', { token: '' })).toMatchObject({ code: 'RESOURCE_EXHAUSTED' });
  expect(a.service.shed('heartbeat', { token: '' })).toBeUndefined();
  await expect(calls.at(-1)).rejects.toThrow('limit of 16384');
  await settle();

  a.backlog = 0;
  const last = [...burst(), a.call('heartbeat', { agentId })].slice(-2);
  a.service.close();
  for (const call of last) await expect(call).rejects.toThrow('shutting down');
});

test('overload does not hide a missing token', async () => {
  const { a } = new Cluster({ auth: true });
  a.backlog = NODE_LIMITS.backlog;
  expect(a.service.shed('register', { token: '' })).toBeUndefined();
  await expect(a.call('register')).rejects.toMatchObject({ code: 'UNAUTHENTICATED' });
});
