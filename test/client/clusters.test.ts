import { expect, test } from 'vitest';
import { eventually } from '../support/processes.js';
import { connect } from './support/clients.js';
import { startFakeNode } from './support/fake-node.js';

const write = (client, timeoutMs?) => client.call('deletePolicy', { id: 'p' }, { timeoutMs });

test('an endpoint that now leads to another cluster is not used, until most of them do', async () => {
  const own = await startFakeNode('a');
  const reused = await startFakeNode('b', { clusterId: '', isLeader: false, hasQuorum: false });
  const spare = await startFakeNode('c', { clusterId: '', isLeader: false, hasQuorum: false });
  const client = connect([own, reused, spare].map((node) => node.endpoint));
  await eventually(async () => expect((await client.status()).name).toBe('a'));

  Object.assign(reused, { clusterId: 'two', isLeader: true, hasQuorum: true });
  await own.close();
  await eventually(() => expect(write(client, 500)).rejects.toThrow('belongs to another cluster'));
  expect(reused.calls()).toEqual([]);

  Object.assign(spare, { clusterId: 'two', hasQuorum: true });
  await write(client);
  expect([...reused.calls(), ...spare.calls()]).not.toEqual([]);
});
