// One worker process of `make-states.mjs`. It sends one message when its task is done.
import { setTimeout as delay } from 'node:timers/promises';
import { open } from './libraries.mjs';
import { STATES } from './states.mjs';

const [library, address, task] = process.argv.slice(2);
const source = await open(library, address, { processEvery: 100 });

function define(name, handler, options = {}) {
  if (library === 'agenda-5') source.define(name, options, handler);
  else source.define(name, handler, options);
}

/** Creates a job, and resolves when it has reached its state. */
async function reach(name, { prepare, runs, after, options }) {
  let resolve;
  const reached = new Promise((given) => {
    resolve = given;
  });
  let count = 0;
  const handler = async (job) => {
    const run = runs[count++];
    await run(job);
    if (run.hangs) await new Promise(() => resolve());
  };
  if (runs.length > 0) define(name, handler, options?.[library]);
  else resolve();
  source.on(`complete:${name}`, async (job) => {
    await delay(5);
    if (count < runs.length) await saveForNextRun(job);
    else resolve(after?.(job, library));
  });

  const job = source.create(name, {});
  prepare?.(job, library);
  await job.save();
  await reached;
}

/** In Agenda 6, `save` would erase the record of the last run, which a retry keeps. */
function saveForNextRun(job) {
  job.schedule(new Date());
  return library === 'agenda-6' ? source.db.saveJobState(job.attrs) : job.save();
}

/** Returns the names of the jobs that run. Its locks expire early, to save waiting ten minutes. */
async function restart() {
  const ran = new Set();
  for (const name of Object.keys(STATES)) {
    define(name, async () => ran.add(name), { lockLifetime: 2_000 });
  }
  await source.start();
  await delay(5_000);
  return [...ran].sort();
}

if (task === 'restart') {
  process.send(await restart());
} else {
  // Only a run that hangs is affected by the way in which its worker ends.
  const states = Object.entries(STATES).filter(
    ([, { runs }]) => task === 'killed' || runs.at(-1)?.hangs,
  );
  await source.start();
  await Promise.all(states.map(([name, state]) => reach(name, state)));
  if (task === 'stopped') await source.stop();
  process.send('done');
}
