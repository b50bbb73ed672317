import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../servers/wait.mjs';

const MIGRATING = 5_000;
/** A cluster that refuses every move gets this much longer, and then the checker fails the run. */
const PATIENCE = 30_000;

const restartOne =
  (kind) =>
  async ({ server, random }, during) => {
    const [victim] = random.shuffle(server[kind]);
    await during(undefined, async () => {
      await victim.crash();
      await victim.start();
      await victim.writable();
      await server.writable();
    });
  };

export const SERVER_FAULTS = {
  async 'step-down'({ server }, during) {
    await during(undefined, async () => {
      // Refused while no secondary has caught up.
      await eventually('a step-down', async () => {
        const primary = await server.primary();
        return primary.command({ replSetStepDown: 3, secondaryCatchUpPeriodSecs: 2 });
      });
      await server.writable();
    });
  },

  async 'kill-primary'({ server }, during) {
    const primary = await server.primary();
    await during(undefined, async () => void (await primary.crash().then(server.writable)));
    await primary.start();
    await server.primary();
  },

  /** Every server is down until all leases have run out. */
  async outage({ server, plan }, during) {
    await during(undefined, async () => {
      await server.crash();
      await sleep(plan.lockTime);
      await server.start();
      await server.writable();
    });
  },

  'kill-shard': restartOne('shards'),
  'kill-router': restartOne('routers'),

  async migrate({ server }, during) {
    const until = Date.now() + MIGRATING;
    const done = (moved) => Date.now() > until + (moved > 0 ? 0 : PATIENCE);
    await during(undefined, async () => ({ 'chunks moved': await server.migrate(done) }));
  },
};
