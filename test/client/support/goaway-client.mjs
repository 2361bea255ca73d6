// Ten clients keep every kind of stream busy until the process is killed. It answers its parent while it can.
import { AgentKeeper } from 'agentkeeper';

function keepBusy(client) {
  const calls = [
    () => client.call('heartbeat', { agentId: 'nobody' }),
    () => client.call('getAgent', { agentId: 'nobody', stale: true }),
    () => client.call('claimTask', { agentId: 'nobody', waitMs: 1 }),
  ];
  client.watch();
  let outstanding = 0;
  setInterval(() => {
    for (const call of outstanding < 300 ? calls : []) {
      outstanding++;
      call()
        .catch(() => {})
        .finally(() => outstanding--);
    }
  }, 1);
}

for (let i = 0; i < 10; i++) keepBusy(new AgentKeeper({ endpoints: process.argv[2], pinned: true }));
process.on('message', () => process.send('alive')).on('disconnect', () => process.exit());
