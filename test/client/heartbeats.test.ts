import { expect, test } from 'vitest';
import { startStandalone } from '../support/processes.js';
import { connect } from './support/clients.js';

test('heartbeats made together share one call, and each gets its own answer', async () => {
  const node = await startStandalone();
  const client = connect(node.endpoint);
  const register = async () => (await client.call('register', { card: { name: 'a' }, ttlMs: 600_000 })).agentId;
  const [one, two, dead] = [await register(), await register(), await register()];
  await client.call('deregister', { agentId: dead });
  const beat = (...ids) =>
    Promise.all(ids.map((agentId) => client.call('heartbeat', { agentId }).catch(({ code }) => code)));

  expect(await beat(one, dead, two)).toEqual([{}, 'NOT_FOUND', {}]);
  const metrics = await (await fetch(`${node.httpUrl}/metrics`)).text();
  expect(metrics).toContain('agentkeeper_rpc_total{method="HeartbeatMany"} 1\n');
  expect(metrics).toContain('agentkeeper_rpc_total{method="Heartbeat"} 1\n');
  const { registeredAt, lastHeartbeatAt } = await client.getAgent(one);
  expect(lastHeartbeatAt).toBeGreaterThan(registeredAt);
  expect(await beat(one, '', two)).toEqual([{}, 'INVALID_ARGUMENT', {}]);
});
