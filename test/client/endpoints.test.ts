import { expect, test } from 'vitest';
import { Endpoints } from '../../src/client/transport/endpoints.js';
import { MemberStatus, StatusResponse } from '../../src/wire/generated/messages.js';

function seeded() {
  const endpoints = new Endpoints('seed:1');
  /** Reports one member for each letter, and gives the letters that are then known. */
  const report = (names: string, fields: Partial<StatusResponse>) => {
    const members = [...names].map((name) => MemberStatus.create({ name, clientAddr: `${name}:1` }));
    const status = StatusResponse.create({ clusterId: 'one', role: 'follower', hasQuorum: true, members, ...fields });
    endpoints.learn(endpoints.seeds[0], status);
    return endpoints.all.map(({ member }) => member ?? '').join('');
  };
  return { endpoints, report };
}

test('a member that is behind, or has only just joined, does not make the client forget the others', () => {
  const { report } = seeded();
  expect(report('def', { appliedIndex: 900 })).toBe('def');
  expect(report('', { role: 'learner', appliedIndex: 0 })).toBe('def');
  expect(report('abc', { appliedIndex: 100 })).toBe('def');
  expect(report('efg', { appliedIndex: 901 })).toBe('efg');
});

test('a leader is believed even if its log is shorter, as after a restore', () => {
  const { report } = seeded();
  report('abc', { appliedIndex: 900 });
  expect(report('x', { role: 'leader', appliedIndex: 5 })).toBe('x');
  expect(report('xy', { appliedIndex: 6 })).toBe('xy');
});

test('a first report with no members is asked for again soon', () => {
  const { endpoints, report } = seeded();
  report('', { role: 'learner' });
  expect(endpoints.incomplete).toBe(true);
});
