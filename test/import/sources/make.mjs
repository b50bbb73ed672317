// Has the real Agenda 5, Agenda 6 and Pulse write the fixtures, and say when each job runs next.
//   npm install --no-package-lock --prefix test/import/sources
//   TZ=America/New_York node test/import/sources/make.mjs && npx prettier --write test/import
import { MongoBackend } from '@agendajs/mongo-backend';
import pulse from '@pulsecron/pulse';
import { Agenda } from 'agenda';
import agenda5 from 'agenda-5';
import { mongo } from 'mongoose';
import { writeFileSync } from 'node:fs';
import { startMongoServer } from '../../servers/mongo.mjs';
import { findProgram } from '../../servers/programs.mjs';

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
];
const SOURCES = {
  'agenda-5': (address) => new agenda5.Agenda({ db: { address, collection: 'jobs' } }),
  'agenda-6': (address) =>
    new Agenda({ backend: new MongoBackend({ address, collection: 'jobs' }) }),
  pulse: (address) =>
    new pulse.Pulse({ db: { address, collection: 'jobs' }, resumeOnRestart: false }),
};

const server = await startMongoServer((await findProgram('mongod')).path, {});
for (const [name, open] of Object.entries(SOURCES)) {
  const source = open(server.uri + name);
  await (source.ready instanceof Promise ? source.ready : source._ready);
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

  const ended = ['succeeded', 'failed', 'interrupted'].map(async (label) => {
    const started = new Promise((resolve) =>
      source.define(label, async () => {
        resolve();
        if (label === 'failed') throw new Error('Card declined');
        if (label === 'interrupted') await new Promise(() => {});
      }),
    );
    const complete = new Promise((resolve) => source.on(`complete:${label}`, resolve));
    await source.now(label, {});
    return label === 'interrupted' ? started : complete;
  });
  await source.start();
  await Promise.all(ended);

  const client = new mongo.MongoClient(server.uri + name, { promoteValues: false });
  const jobs = await client.db().collection('jobs').find().toArray();
  const fixture = mongo.BSON.EJSON.serialize({ jobs, runs }, { relaxed: true });
  writeFileSync(new URL(`../fixtures/${name}.json`, import.meta.url), JSON.stringify(fixture));
  await client.close();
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
