import { setTimeout as sleep } from 'node:timers/promises';
import { PREVIOUS_RELEASE } from '../../../scripts/released.mjs';

const MINUTE = 60_000;

const endWorker = (signal) => async (stage, during) => {
  const strike = ({ worker }) =>
    during(worker.name, async () => void (await stage.fleet.end(worker, signal)));
  await Promise.all([stage.fleet.start('worker'), midHandler(stage).then(strike)]);
};

export const WORKER_FAULTS = {
  kill: endWorker('SIGKILL'),
  terminate: endWorker('SIGTERM'),

  /** Wakes the worker while another is running the message that it was. */
  async freeze(stage, during) {
    const { worker, id } = await midHandler(stage);
    await during(worker.name, async () => {
      worker.child.kill('SIGSTOP');
      await takenOver(stage, id);
      worker.child.kill('SIGCONT');
    });
  },

  /** Its clock stays wrong, through the faults that follow, until the worker ends. */
  async skew(stage, during) {
    const { worker } = await midHandler(stage);
    const { between, chance } = stage.random;
    await during(worker.name, async () => {
      worker.child.send({ skew: between(2, 10) * (chance(0.5) ? MINUTE : -MINUTE) });
      await sleep(1_000);
    });
  },

  /** Rolls every worker back to the previous release, with a producer of it, and forward again. */
  async upgrade({ fleet }, during) {
    const replaceWorkers = async (options) => {
      const leaving = [];
      for (const worker of fleet.running('worker')) {
        await fleet.start('worker', options);
        leaving.push(fleet.end(worker, 'SIGTERM'));
      }
      await Promise.all(leaving);
    };
    await during('fleet', async () => {
      const [producer] = await Promise.all([
        fleet.start('producer', { release: PREVIOUS_RELEASE, temporary: true }),
        replaceWorkers({ release: PREVIOUS_RELEASE }),
      ]);
      await Promise.all([fleet.finish(producer), replaceWorkers({})]);
    });
  },
};

export async function midHandler({ fleet, random }) {
  const run = await fleet.nextRun();
  await sleep(random.between(0, 300));
  return run;
}

/** On a slow machine a fault can come after the ack, and then nobody takes over. */
export async function takenOver({ fleet, plan: { lockTime } }, id) {
  const running = fleet.nextRun((run) => run.id === id).catch(() => undefined);
  await Promise.all([sleep(lockTime), Promise.race([running, sleep(3 * lockTime)])]);
}
