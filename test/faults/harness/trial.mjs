import { setTimeout as sleep } from 'node:timers/promises';
import { inTime } from '../../servers/wait.mjs';
import { openHistory } from '../history.mjs';
import { FAULTS } from '../inject/index.mjs';
import { seeded } from '../random.mjs';
import { tenantsIn } from '../secrets.mjs';
import { watchForStalls } from '../stalls.mjs';
import { Fleet } from './fleet.mjs';

/** Carries out a plan, and leaves its history in `folder`. */
export async function runTrial(plan, { server, folder }) {
  const { seed } = plan;
  const log = openHistory(folder, 'harness');
  const connection = await server.createDatabase(plan.name);
  const fleet = new Fleet({ folder, seed, plan, connection }, log);
  const stage = { plan, server, fleet, log, random: seeded(`${seed}:${plan.name}`) };

  const over = new AbortController();
  const { lockTime } = plan;
  const watching = watchForStalls({ log, lockTime, probe: server.writable, signal: over.signal });
  try {
    await inTime('the run to end', Promise.race([play(stage), watching]), plan.timeLimit);
    log('counter', await server.counters(plan.name));
    log('secret', tenantsIn(await server.dump(plan.name)));
  } finally {
    over.abort();
    log('end', {});
    await fleet.endAll('SIGKILL');
    await watching;
  }
}

async function play(stage) {
  const { plan, fleet, random, log } = stage;
  const startAll = (role, length) => Promise.all(Array.from({ length }, () => fleet.start(role)));
  const [producers] = await Promise.all([
    startAll('producer', plan.producers),
    startAll('worker', plan.workers),
  ]);

  for (let round = 0; round < plan.rounds; round++) {
    for (const kind of random.shuffle(plan.faults)) {
      await sleep(random.between(200, 800));
      await FAULTS[kind](stage, async (victim, work) => {
        const began = Date.now();
        const tally = await work();
        log('fault', { kind, victim, began, tally });
      });
      // So that no fault hides in the one before, and a delivery follows the last.
      await fleet.nextRun();
    }
  }

  await Promise.all(producers.map((producer) => fleet.finish(producer)));
  await fleet.endAll('SIGTERM');
}
