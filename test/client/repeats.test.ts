import { expect, test } from 'vitest';
import { connect } from './support/clients.js';
import { startFakeNode } from './support/fake-node.js';

const UNAVAILABLE = { code: 14, message: 'the leader has changed', response: undefined };

test.each([
  ['removeMember', '6327a72c41781964', 2],
  ['promoteMember', 'd', 2],
  ['transferLeadership', 'd', 2],
  ['removeMember', 'd', 1],
  ['transferLeadership', '', 1],
  ['createToken', 'd', 1],
])('%s of "%s" with an unknown outcome is sent %i times in all', async (operation, name, sends) => {
  const node = await startFakeNode('a');
  node.script = () => (node.calls().length === 1 ? UNAVAILABLE : undefined);
  const outcome = await connect(node.endpoint)
    .call(operation, { name })
    .then(
      () => 'OK',
      ({ code }) => code,
    );
  expect([outcome, node.calls().length]).toEqual([sends === 2 ? 'OK' : 'UNAVAILABLE', sends]);
});
