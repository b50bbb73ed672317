import mongoose from 'mongoose';
import { importAgenda, importOriginal } from '../../src/import/index.js';
import { UnrecoverableError } from '../../src/index.js';
import {
  at,
  boot,
  bootFake,
  handler,
  HELD,
  holding,
  HOUR,
  MINUTE,
  offsets,
  times,
} from '../support/app.js';
import { backends } from '../support/backends.js';
import { load } from '../docs/pages.js';
import { describeMongo, startMongo } from '../support/mongo.js';
import { fixtureOf, job, mentioning, reasonsOf, sourceOf } from './support.js';

const { Long } = mongoose.mongo;
const ZONE = { timeZone: 'America/New_York' };

const SKIPPED = {
  'text as data': 'Give the `message` option',
  'skips days': '`skipDays`',
  'at a time of day': '`repeatAt`',
  'every 5m': 'unreadable',
  'every every 2 hours': 'unreadable',
  'every @weekly': 'one thing in Agenda 5',
  'every 9 * * *': 'fewer than five fields',
  'every 0 9 */1 * 1': 'lists every day',
  'every 0 9 1 * 0-7': 'lists every day',
  'every 0 9 * * 1/2': 'a step from one weekday',
  'every 0 9 15 * 1#1': 'both a day and a weekday with #',
};
const SKIPPED_BEFORE_AGENDA_6 = {
  'with an end': '`endDate`',
  'every 5000': 'invalid repeat interval',
};
const SKIPPED_BY_SOURCE = {
  'agenda-5': {
    ...SKIPPED_BEFORE_AGENDA_6,
    'every 0 9 * * 5-7': 'leaves out Sunday',
    'every 0 9 * * friL': 'unreadable to Agenda 5',
    'every 0 9-9 * * *': 'unreadable to Agenda 5',
  },
  'agenda-6': { 'every 0 9,9 * * *': 'unreadable to Agenda 6' },
  pulse: SKIPPED_BEFORE_AGENDA_6,
};

describeMongo('importing', () => {
  it.each(['agenda-5', 'agenda-6', 'pulse'])(
    'runs the jobs of %s at their original times',
    async (source) => {
      const { jobs, runs } = fixtureOf(source);
      const { collection } = await sourceOf(jobs);
      const { pitstop } = await bootFake();
      const dry = await importAgenda(pitstop, collection, { ...ZONE, dryRun: true });
      expect((await pitstop.list()).items).toEqual([]);
      const report = await importAgenda(pitstop, collection, ZONE);
      const nameOf = (id) => jobs.find(({ _id }) => String(_id) === id).name;
      const skipped = report.skipped.map(({ id, reason }) => ({ id: nameOf(id), reason }));

      expect(reasonsOf({ skipped })).toEqual(
        mentioning({ ...SKIPPED, ...SKIPPED_BY_SOURCE[source] }),
      );
      expect([dry, report.imported]).toEqual([report, jobs.length - skipped.length]);
      const stored = Object.fromEntries(
        (await pitstop.list()).items.map((item) => [item.topic, item]),
      );
      const found = Object.keys(stored).map((name) => [
        name,
        pitstop.upcoming(stored[name], 6).map((time) => time.toISOString()),
      ]);
      expect(found).toEqual(Object.keys(stored).map((name) => [name, runs[name]]));
      expect(stored['one-off'].message).toEqual({
        id: 7,
        at: stored['one-off'].dueAt,
        bytes: Buffer.from('abc'),
        nested: { list: [1] },
      });
      expect(stored).toMatchObject({
        'one-off': { id: `agenda:${jobs[0]._id}`, priority: 'normal' },
        urgent: { priority: 'high' },
        unhurried: { priority: 'low' },
        disabled: { paused: true },
      });
      expect(await collection.find().toArray()).toEqual(jobs);
    },
  );

  for (const backend of backends) {
    backend.describe(`into ${backend.name}`, () => {
      it('delivers the pending jobs, and a second import changes no stored message', async () => {
        const { collection } = await sourceOf([
          job('late', {
            nextRunAt: at(-5 * HOUR - MINUTE),
            repeatInterval: '0 * * * *',
            repeatTimezone: 'UTC',
          }),
          job('last', { nextRunAt: at(-2 * HOUR), repeatInterval: '1 hour', endDate: at(-HOUR) }),
          job('paused', { disabled: true }),
          ...['dead', 'running'].map((name) => job(name, { name })),
        ]);
        const held = holding();
        const providers = [
          handler('default', () => {}),
          handler('running', held.handle),
          handler('dead', () => Promise.reject(new UnrecoverableError('no'))),
        ];
        const { pitstop, tester } = await bootFake({
          providers,
          storage: (await backend.create())(),
        });
        await importAgenda(pitstop, collection);
        const happened = (await tester.advance('1m', HELD)).sort((a, b) => a.dueAt - b.dueAt);
        expect(offsets(happened, 'dueAt')).toEqual([-5 * HOUR - MINUTE, -2 * HOUR, 0]);
        expect((await pitstop.get('agenda:late')).dueAt).toEqual(at(HOUR));

        await collection.deleteOne({ _id: 'last' });
        const before = await pitstop.list();
        for (const dryRun of [true, false]) {
          expect(await importAgenda(pitstop, collection, { dryRun })).toEqual({
            imported: 0,
            kept: 4,
            finished: 0,
            skipped: [],
          });
        }
        expect(await pitstop.list()).toEqual(before);
        held.calls[0].finish();
      });
    });
  }

  it('skips a bad document with its reason, and goes on through several batches of a view', async () => {
    const { db } = await sourceOf([
      job('no name', { name: null }),
      job('no date', { nextRunAt: 'tomorrow' }),
      job('no zone', { repeatInterval: '0 9 * * *' }),
      job('bad zone', { repeatInterval: '0 9 * * *', repeatTimezone: 'Mars/Base' }),
      job('random', { repeatInterval: 'H 9 * * thu', repeatTimezone: 'UTC' }),
      job('large', { data: { text: 'x'.repeat(2 ** 21) } }),
      job('never', { nextRunAt: null }),
      job('taken'),
      job('over', { nextRunAt: null, repeatInterval: '1 day', endDate: at(-1) }),
      job('retried', {
        nextRunAt: null,
        failedAt: at(-9),
        lastRunAt: at(-2),
        lastFinishedAt: at(-1),
      }),
      ...times(2_500, (n) => job(n)),
    ]);
    const view = await db.createCollection('view', { viewOn: 'agendaJobs', pipeline: [] });
    const { pitstop } = await bootFake({ options: { autoStart: false } });
    await pitstop.store({}, { id: 'agenda:taken', topic: 'other' });
    const dry = await importAgenda(pitstop, view, { dryRun: true });
    const counts = [];
    const report = await importAgenda(pitstop, view, { onProgress: (count) => counts.push(count) });
    expect([dry, report.imported, report.finished, counts]).toEqual([
      report,
      2_500,
      2,
      expect.arrayContaining([2_510]),
    ]);
    expect(reasonsOf(report)).toEqual(
      mentioning({
        ...{
          'no name': 'cannot be a `topic`',
          'no date': '`nextRunAt` is not a date',
          'no zone': 'Give that time zone',
        },
        ...{ 'bad zone': 'not a known time zone', random: 'has an H', large: 'maxMessageSize' },
        ...{ never: 'never run', taken: 'is stored under topic "other"' },
      }),
    );
  });

  it('makes payloads with `message`, and skips a job for which it throws', async () => {
    const { collection } = await sourceOf([job('a', { data: 'text' }), job('b')]);
    const { pitstop } = await bootFake();
    const message = async ({ data }: any) => ({ value: data.toUpperCase() });
    const report = await importAgenda(pitstop, collection, { message });
    expect(reasonsOf(report)).toEqual(mentioning({ b: 'toUpperCase' }));
    expect((await pitstop.get('agenda:a')).message).toEqual({ value: 'TEXT' });
  });

  it("the guide's example runs on a Mongoose connection", async () => {
    const { uri } = await sourceOf([job('a', { data: 'hi' })]);
    const [{ pitstop }, { importJobs }] = [await bootFake(), await load('importing 1')];
    const connection = await mongoose.createConnection(uri).asPromise();
    await importJobs(pitstop, connection).finally(() => connection.close());
    expect((await pitstop.get('agenda:a')).message).toEqual({ text: 'hi' });
  });

  it('refuses wrong options before it reads', async () => {
    const { pitstop } = await bootFake();
    const source = { find: () => Promise.reject(new Error('It was read.')) };
    await expect(importAgenda(pitstop, source, { timeZone: 'CET+1' })).rejects.toThrow(
      '`timeZone`',
    );
    await expect(importAgenda(pitstop, source, { dryRun: 'no' as any })).rejects.toThrow(
      '`dryRun`',
    );
    await expect(importOriginal(pitstop, source, { timeZone: 'UTC' } as any)).rejects.toThrow(
      'Unknown import option',
    );
    await expect(importOriginal(pitstop, 'old' as any)).rejects.toThrow('a collection such as');
  });

  it('rejects, and does not skip the rest, if the target database becomes unavailable', async () => {
    const [{ collection }, server] = await Promise.all([
      sourceOf(times(3_000, (n) => job(n))),
      startMongo(),
    ]);
    try {
      const options = { uri: `${server.uri}target`, autoStart: false, requestTimeout: '2s' };
      const { pitstop } = await boot({ options });
      const message = async ({ _id }) => (_id === 1_500 && (await server.dispose()), {});
      await expect(importAgenda(pitstop, collection, { message })).rejects.toThrow(
        'Could not go on with the import',
      );
    } finally {
      await server.dispose();
    }
  });

  it("the original's messages keep their ids and times", async () => {
    const old = (_id, more = {}) => ({
      _id,
      msg: { text: 'hi' },
      ready: at(-2 * HOUR),
      locked: at(HOUR),
      ...more,
    });
    const recur = Long.fromNumber(HOUR);
    const { collection } = await sourceOf([
      old(7, { msg: { id: 7 } }),
      old('ends', { recur, expire: at(HOUR) }),
      old('endless', { recur, expire: null }),
      old('expired', { recur, expire: at(-1) }),
      old('list', { msg: [1] }),
    ]);
    const { pitstop, tester } = await bootFake({ providers: [handler('old', () => {})] });
    const report = await importOriginal(pitstop, collection, { topic: 'old' });
    expect([report.imported, reasonsOf(report)]).toEqual([
      3,
      mentioning({ expired: 'has expired', list: 'not an object' }),
    ]);
    const happened = await tester.advance('90m');
    const hoursOf = (id) =>
      offsets(
        happened.filter(({ message }) => message.id === id),
        'dueAt',
      ).map((time) => time / HOUR);
    expect([7, 'ends', 'endless'].map(hoursOf)).toEqual([[-2], [-2, -1, 0], [-2, 1]]);
    expect(await pitstop.remove('endless')).toBe(true);
  });
});
