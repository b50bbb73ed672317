// Has the real Agenda 5, Agenda 6 and Pulse write the fixtures, and say when each job runs next.
//   TZ=America/New_York node test/import/sources/make.mjs && npx prettier --write test/import
import { startMongoServer } from '../../servers/mongo.mjs';
import { findProgram } from '../../servers/programs.mjs';
import { LIBRARIES, open, readJobs, writeFixture } from './libraries.mjs';

const LATER = new Date('2040-03-09T12:00:00Z');
const END = new Date('2040-03-11T13:00:00Z');
const REPEATS = [
  ...[90_000, '5000', '1 month', '1 day and 2 hours', 'three minutes', '@daily'],
  ...[
    '30 8 * * mon-fri',
    '*/20 5/15 9 * * ?',
    '0 9 L * *',
    '0 9 * * 2#2',
    '0 9 13 * 5',
    '0 9 1-31 * *',
  ],
  ...['5m', 'every 2 hours', '@weekly', '9 * * *', '0 9 */1 * 1', '0 9 1 * 0-7', '0 9 * * 1/2'],
  ...['0 9 15 * 1#1', '0 9 * * 5-7', '0 9 * * friL', '0 9-9 * * *', '0 9,9 * * *', '0 9 1-30 * *'],
];

const server = await startMongoServer((await findProgram('mongod')).path, {});
for (const name of LIBRARIES) {
  const source = await open(name, server.uri + name, { resumeOnRestart: false });
  const runs = {};
  const save = async (label, data, prepare) => {
    const job = source.create(label, data);
    prepare(job);
    job.attrs.nextRunAt &&= LATER;
    await job.save();
    runs[label] = nextRuns(job);
  };
  const once = (job) => job.schedule(LATER);

  await save(
    'one-off',
    { id: 7, at: LATER, bytes: Buffer.from('abc'), nested: { list: [1] } },
    once,
  );
  await save('no data', undefined, once);
  await save('text as data', 'hello', once);
  await save('urgent', {}, (job) => once(job).priority('highest'));
  await save('unhurried', {}, (job) => once(job).priority('low'));
  await save('disabled', {}, (job) => job.repeatEvery('1 hour').disable());
  await save('in Tokyo', {}, (job) => job.repeatEvery('0 9 * * *', { timezone: 'Asia/Tokyo' }));
  const isSix = name === 'agenda-6';
  await save('with an end', {}, (job) =>
    (isSix ? job.endDate(END) : job).repeatEvery('0 9 * * *', { endDate: END }),
  );
  await save('skips days', {}, (job) =>
    (isSix ? job.skipDays([0, 6]) : job).repeatEvery('1 day', { skipDays: '2 days' }),
  );
  await save('at a time of day', {}, (job) => job.repeatAt('3:30pm'));
  for (const repeat of REPEATS) await save(`every ${repeat}`, {}, (job) => job.repeatEvery(repeat));

  writeFixture(name, { jobs: await readJobs(server.uri + name), runs });
}
await server.dispose();
process.exit();

/** As if each run began on time. */
function nextRuns(job) {
  const runs = [];
  while (
    job.attrs.nextRunAt &&
    runs.push(job.attrs.nextRunAt.toISOString()) < 6 &&
    job.attrs.repeatInterval
  ) {
    job.attrs.lastRunAt = job.attrs.nextRunAt;
    job.computeNextRunAt();
  }
  return runs;
}
