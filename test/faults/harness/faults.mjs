// Each fault resolves once all is whole again. `during(victim, work)` logs the time that it lasts:
// only a lease that ran out across that time can be laid at its door.
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from './wait.mjs';

const endWorker = (signal) => async (stage, during) => {
  const strike = ({ worker }) => during(worker.name, () => stage.fleet.end(worker, signal));
  await Promise.all([stage.fleet.start('worker'), midHandler(stage).then(strike)]);
};

export const FAULTS = {
  kill: endWorker('SIGKILL'),
  terminate: endWorker('SIGTERM'),

  /** Wakes the worker while another is running the message that it was. */
  async freeze(stage, during) {
    const { worker, id } = await midHandler(stage);
    await during(worker.name, async () => {
      worker.child.kill('SIGSTOP');
      // On a slow machine the signal can come after the ack, and then nobody takes over.
      const { lockTime } = stage.plan;
      const takenOver = stage.fleet.nextRun((run) => run.id === id);
      await Promise.all([sleep(lockTime), Promise.race([takenOver, sleep(5 * lockTime)])]);
      worker.child.kill('SIGCONT');
    });
  },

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
    await during(undefined, () => primary.crash().then(server.writable));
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
};

async function midHandler({ fleet, random }) {
  const run = await fleet.nextRun();
  await sleep(random.between(0, 300));
  return run;
}
