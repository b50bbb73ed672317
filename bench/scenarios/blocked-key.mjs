import { setTimeout as sleep } from 'node:timers/promises';
import { load } from '../harness/drain.mjs';
import { HOMES, onBoth, TABLE } from '../harness/features.mjs';
import { lateness } from '../harness/lateness.mjs';

/** Numbers from here on snooze for an hour. */
const BLOCK_FROM = 1_000_000;
const KEYS = 1_000;

export default {
  name: 'blocked-key',
  table: TABLE,
  contenders: HOMES,
  once: true,
  last: true,
  figures: {
    plain: 'lateness with no key, p50 (ms)',
    plainBeside: 'the same beside a blocked key of 100,000 (ms)',
    keyed: 'lateness with a key, p50 (ms)',
    keyedBeside: 'the same beside the blocked key (ms)',
    examined: 'beside it, the most keys that one request examines',
  },
  async run(trial) {
    const work = { size: trial.size(50), blockFrom: BLOCK_FROM };
    const late = async (keys, stored) =>
      (await lateness(trial, { ...work, keys }, stored)).atOnce50;
    const [plain, keyed] = [await late(), await late(KEYS)];

    const stored = { database: await trial.database(), count: trial.size(100_000) };
    await load(trial.spawn('loader'), stored.database, {
      count: stored.count,
      first: BLOCK_FROM,
      keys: 1,
    });
    await lineUp(trial, stored);
    const [plainBeside, keyedBeside] = [await late(undefined, stored), await late(KEYS, stored)];
    const operations = await stored.database.profile?.(() => late(KEYS, stored));
    // Not the count at the end of the run, which reads the whole index.
    const examined = operations
      ?.filter(({ command }) => !JSON.stringify(command.pipeline ?? '').includes('$sum'))
      .map(({ keysExamined = 0 }) => keysExamined);
    return {
      size: stored.count,
      plain,
      keyed,
      plainBeside,
      keyedBeside,
      examined: examined && Math.max(...examined),
    };
  },
  targets: (figure) =>
    ['plain', 'keyed'].flatMap((kind) =>
      onBoth(
        figure,
        `${kind} lateness added by a blocked key (ms)`,
        (of) => of(`${kind}Beside`) - of(kind),
        { below: 100 },
      ),
    ),
};

/** Until a worker has taken note of all of them, and has fallen quiet. */
async function lineUp(trial, { database }) {
  const worker = trial.spawn('worker');
  await worker.call('open', { uri: database.uri, blockFrom: BLOCK_FROM });
  await worker.call('start');
  for (
    let before = -Infinity, after;
    (after = await database.requests()) - before > 3;
    before = after
  ) {
    await sleep(1_000);
  }
  await worker.call('close');
}
