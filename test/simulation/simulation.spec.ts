// The simulation runs in a process of its own, where Jest's sandbox does not slow it down.
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildRelease } from '../../scripts/released.mjs';
import { itWithReleases } from '../support/load-release.js';
import { describeReplicated } from '../support/mongo.js';
import { describeOn } from '../support/servers.js';

const RUN = fileURLToPath(new URL('run.mjs', import.meta.url));
const MINUTES = 60_000;

function simulate(...args: string[]): Promise<{ code: unknown; output: string }> {
  return new Promise((resolve) => {
    execFile(process.execPath, [RUN, ...args], (error, stdout, stderr) =>
      resolve({ code: error?.code ?? 0, output: stdout + stderr }),
    );
  });
}

const passing = (count) => ({ code: 0, output: `${count} passed, 0 failed\n` });

describeOn('memory')('in memory', () => {
  it(
    'a fixed set of seeds passes',
    async () => expect(await simulate('--seeds', '160')).toEqual(passing(160)),
    5 * MINUTES,
  );

  it('a fixed set of seeds passes with a trickle', async () => {
    expect(await simulate('--trickle', '--seeds', '20')).toEqual(passing(20));
  });

  it('a seed gives the same run, whatever ran before it', async () => {
    const digestsOf = async (...args) => (await simulate('--digests', ...args)).output.split('\n');
    const [afterOthers, alone] = await Promise.all([
      digestsOf('--seeds', '6'),
      digestsOf('--seed', '6'),
    ]);
    expect(alone[0]).toMatch(/^Seed 6: \d+$/);
    expect(afterOthers[5]).toBe(alone[0]);
    expect(new Set(afterOthers.slice(0, 6).map((line) => line.split(' ')[2])).size).toBe(6);
  });

  itWithReleases('a fault of release 0.2.0 is found, and shrunk to one event', async () => {
    const source = join(await buildRelease('0.2.0'), '../../src');
    const { code, output } = await simulate('--source', source, '--seeds', '10');
    expect(code).toBe(1);
    expect(output).toMatch(/^Seed \d+ fails the check "no record is left"/);
    expect(output.match(/^{"after"/gm)).toHaveLength(1);
  });

  it('an option with a bad value is refused by name', async () => {
    expect(await simulate('--seeds', 'many')).toEqual({
      code: 2,
      output: '--seeds must be a whole number from 1; got "many".\n',
    });
  });
});

describeOn('postgres')('on PostgreSQL', () => {
  it('a seed passes', async () => {
    expect(await simulate('--seed', '1', '--backend', 'postgres')).toEqual(passing(1));
  });
});

describeReplicated('on MongoDB', () => {
  it('a seed passes', async () => {
    expect(await simulate('--seed', '1', '--backend', 'mongo')).toEqual(passing(1));
  });
});
