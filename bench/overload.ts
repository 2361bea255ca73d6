import { setTimeout as sleep } from 'node:timers/promises';
import { populate } from './population.js';
import { GO_PEER, memoryMb, runJson } from './processes.js';
import { absolute, figure, type Section, type Settings } from './row.js';
import { loadOf, on, runGo, type System, startOurs } from './systems.js';

/** Loads the leader for some seconds, and says what became of the calls, each as a rate. */
type Flood = (seconds: number) => Promise<Record<string, number>>;

function surviving(work: string, prepare: (system: System, settings: Settings) => Promise<Flood>): Section {
  return (settings) =>
    on(startOurs({ each: () => ({ nodeArgs: ['--max-old-space-size=384'] }) }), async (system) => {
      const { cluster, leader, pids } = system;
      const flood = await prepare(system, settings);
      const { client, losses } = await populate(cluster, 1000, 10_000);
      const { term } = await leader();
      const seconds = 60 * settings.scale;
      const rates = Object.entries(await flood(seconds)).map(([name, rate]) => `${figure(rate)} ${name}`);
      const endedAtMs = performance.now();
      const served = (): Promise<unknown> => client.register({ name: 'after' }).catch(() => undefined);
      while (!(await served()) && performance.now() - endedAtMs < 30_000) await sleep(10);
      const recoveryMs = performance.now() - endedAtMs;
      const upsets = (await leader()).term - term + 3 - pids().length;
      const memory = `384 MB heap cap; peak memory ${figure(Math.max(...pids().map((pid) => memoryMb(pid, 'VmHWM'))))} MB`;
      const lost = await losses();
      await client.close();
      const none = { atMost: 0 };
      return [
        absolute(
          `${work} for ${seconds} s: elections and crashes`,
          'count',
          [upsets],
          none,
          `a second: ${rates.join(', ')}`,
        ),
        absolute('The same: live agents and leases lost, of 2,000', 'count', [lost], none, memory),
        absolute('The same: until new work succeeds again', 'ms', [recoveryMs], { atMost: 1000 }),
      ];
    });
}

export const overload = surviving('Ten times capacity', async (system, { durationMs }) => {
  const capacity = (await system.run('leases', loadOf(durationMs))).perSecond;
  return async (seconds) => {
    const { endpoint } = await system.leader();
    const args = [`-endpoints=${endpoint}`, '-connections=32', `-rate=${Math.ceil(10 * capacity)}`];
    const counts = await runJson<Record<string, number>>(GO_PEER, [...args, `-duration=${seconds}s`, 'flood']);
    return Object.fromEntries(Object.entries(counts).map(([name, count]) => [name, count / seconds]));
  };
});

/** A hundred times the callers that saturate a node, each calling again as soon as it is answered or refused. */
export const unaryOverload = surviving('51,200 unary callers', async (system) => async (seconds) => {
  const load = { durationMs: seconds * 1000, warmUpMs: 0, inFlight: 51_200, connections: 512 };
  const { perSecond, failures } = await runGo('unary', (await system.leader()).endpoint, system.pids(), load);
  return { served: perSecond, refused: failures / seconds };
});
