// Generated handlers, each run with a crash or a cancel at its storage calls, steps and undos. They
// run in a process of their own, where Jest's sandbox does not slow them down.
// With PITSTOP_STEP_SEEDS=N, each backend also runs that many more seeds at every point.
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { describeReplicated } from '../../../support/mongo.js';
import { describeOn } from '../../../support/servers.js';

const RUN = fileURLToPath(new URL('run.mjs', import.meta.url));
const MINUTES = 60_000;
const MORE_SEEDS = process.env.PITSTOP_STEP_SEEDS;

function itPasses(title: string, args: string, timeout = 5 * MINUTES) {
  const run = () =>
    new Promise((resolve) => {
      const command = ['--max-semi-space-size=32', RUN, ...args.split(' ')];
      execFile(process.execPath, command, (_, stdout, stderr) => resolve(stdout + stderr));
    });
  const passing = /^\d+ seeds, [1-9]\d* crashes, [1-9]\d* cancels, \d+ combinations: 0 failed\n$/;
  it(title, async () => expect(await run()).toMatch(passing), timeout);
}

for (const [backend, describe, seeds] of [
  ['memory', describeOn('memory'), '--from 31 --seeds 24 --sample 8'],
  ['sqlite', describeOn('sqlite'), '--from 53 --seeds 2 --sample 6'],
  ['postgres', describeOn('postgres'), '--from 53 --seeds 2 --sample 5'],
  ['mongo', describeReplicated, '--from 53 --seeds 2 --sample 4'],
] as const) {
  describe(`generated handlers on ${backend}`, () => {
    itPasses('pass with faults at some of their points', `--backend ${backend} ${seeds}`);
    if (!MORE_SEEDS) return;
    const more = `--backend ${backend} --from 100 --seeds ${MORE_SEEDS}`;
    itPasses('pass with faults at every point', more, 24 * 60 * MINUTES);
  });
}
