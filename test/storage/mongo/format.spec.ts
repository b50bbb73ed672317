import mongoose from 'mongoose';
import { PitstopTester } from '../../../src/testing/index.js';
import { MongoStorage } from '../../../src/index.js';
import { at, boot, handler, HOUR, T0 } from '../../support/app.js';
import { describeMongo } from '../../support/mongo.js';
import { bootOnMongo } from './support.js';

const NEVER = new Date('9999-12-31T00:00:00Z');
const base = { format: 1, topic: 'default', visibleAt: at(HOUR), dueAt: at(HOUR), attempts: 0 };
const hourly = {
  every: { months: 0, days: 0, ms: HOUR },
  cron: null,
  timeZone: 'UTC',
  start: null,
  anchor: T0,
  end: null,
  limit: 2,
  missed: 'once',
};

/** Format 1, as it is in users' databases. Every later release must still open these. */
const FORMAT_1 = [
  {
    ...base,
    _id: 'once',
    version: 'v1',
    message: { id: 'once', when: at(5), 'a.b': { $x: '$y' } },
  },
  {
    ...base,
    _id: 'recurring',
    version: 'v2',
    message: { id: 'recurring' },
    schedule: hourly,
    remaining: 2,
    retry: { attempts: 3 },
  },
  {
    ...base,
    _id: 'crashed',
    version: 'v3',
    message: { id: 'crashed' },
    dueAt: at(0),
    attempts: 1,
    token: 't',
    leaseEnd: at(HOUR),
  },
  {
    ...base,
    _id: 'pitstop:dead:v2:0',
    version: 'v2',
    message: { id: 'recurring' },
    scheduleId: 'recurring',
    visibleAt: NEVER,
    attempts: 3,
    lastError: { message: 'boom', at: at(0) },
  },
  { ...base, _id: 'held', version: 'v4', message: { id: 'held' }, topic: 'paused' },
  {
    _id: 'pitstop:pause:paused',
    format: 1,
    topic: 'paused',
    visibleAt: new Date('0001-01-01T00:00:00Z'),
  },
];

describeMongo('the stored format', () => {
  async function start(documents = []) {
    const { messages, uri } = await bootOnMongo({ options: { autoStart: false } });
    if (documents.length > 0) await messages.insertMany(documents);
    const tester = new PitstopTester({ now: T0, storage: new MongoStorage({ uri }) });
    return { messages, tester, ...(await boot({ tester, providers: [handler('*', () => {})] })) };
  }
  const ids = (happened) => happened.map(({ id }) => id).sort();

  it('is written as readable BSON', async () => {
    const { pitstop, messages } = await start();
    await pitstop.store(FORMAT_1[0].message, at(HOUR));
    await pitstop.store({ id: 'recurring' }, { every: '1h', limit: 2, retry: { attempts: 3 } });
    await pitstop.pause('paused');
    const version = expect.any(String);
    expect(await messages.find({ format: 1 }).sort({ _id: 1 }).toArray()).toEqual([
      { ...FORMAT_1[0], version },
      FORMAT_1[5],
      { ...FORMAT_1[1], version },
    ]);
  });

  it('still reads and delivers every kind of document of format 1', async () => {
    const { pitstop, tester } = await start(FORMAT_1);
    expect(ids(await tester.advance('1 day'))).toEqual([
      'crashed',
      'once',
      'recurring',
      'recurring',
    ]);
    expect((await pitstop.list()).items).toMatchObject([
      { state: 'dead', scheduleId: 'recurring', lastError: { message: 'boom', at: at(0) } },
      { id: 'held', state: 'scheduled' },
    ]);
  });

  it('reads whole numbers that another tool has rewritten as 64-bit ones', async () => {
    const every = { months: 0n, days: 0n, ms: BigInt(HOUR) };
    const schedule = { ...hourly, every, anchor: BigInt(T0), limit: 2n };
    const longs = { format: 1n, attempts: 0n, remaining: 2n, retry: { attempts: 3n }, schedule };
    const { pitstop, tester } = await start([{ ...FORMAT_1[1], ...longs }]);
    expect(await pitstop.get('recurring')).toMatchObject({ retry: { attempts: 3 } });
    expect(await tester.advance('1 day')).toMatchObject([
      { outcome: 'acked', attempt: 1, dueAt: at(HOUR) },
      { outcome: 'acked', attempt: 1, dueAt: at(2 * HOUR) },
    ]);
  });

  it('makes a message dead if its time is text, quotes that text, and allows a retry', async () => {
    const { pitstop, tester } = await start([{ ...FORMAT_1[0], visibleAt: '$tomorrow' }]);
    expect(await tester.advance('1 day')).toEqual([]);
    expect((await pitstop.get('once')).lastError.message).toContain(
      '`visibleAt` is "$tomorrow", not a date',
    );
    expect(await pitstop.retryDead()).toBe(1);
    expect(ids(await tester.advance(0))).toEqual(['once']);
  });

  it('refuses a document with an invalid format, and does not blame a newer release', async () => {
    const { pitstop } = await start([{ ...FORMAT_1[0], format: '1' }]);
    await expect(pitstop.runNow('once')).rejects.toThrow(/has no `format` that Pitstop writes/);
    expect(await pitstop.remove('once')).toBe(true);
  });

  it('fails a store, and does not retry for ever, if a collation makes two ids equal', async () => {
    const { connection, uri } = await bootOnMongo({ options: { autoStart: false } });
    const collation = { locale: 'en', strength: 2 };
    await connection.db.createCollection('caseless', { collation });
    const { pitstop } = await boot({ options: { uri, collection: 'caseless' } });
    await pitstop.store({ id: 'a' }, { in: '1h' });
    await expect(pitstop.store({ id: 'A' }, { in: '1h' })).rejects.toThrow(/"A" kept changing/);
  });

  it('makes documents that were damaged by hand dead with a reason, and delivers the others', async () => {
    const edits = [
      { attempts: 'two' },
      { attempts: -1 },
      { version: null },
      { _id: new mongoose.Types.ObjectId() },
      { message: 'text' },
      { dueAt: 'tomorrow' },
      { schedule: { cron: 'often' } },
      { schedule: 5 },
      { remaining: 'x' },
      { retry: { delay: '5s' } },
      { message: null, lastError: 'oops', firstTriedAt: 'x' },
    ];
    const newer = { ...FORMAT_1[0], _id: 'newer', format: 2 };
    const edited = edits.map((edit, n) => ({ ...FORMAT_1[0], _id: `edit${n}`, ...edit }));
    const { pitstop, tester, messages } = await start([...edited, newer, FORMAT_1[0]]);

    expect(
      ids((await tester.advance('1 day')).filter(({ outcome }) => outcome === 'acked')),
    ).toEqual(['once']);
    expect((await pitstop.list()).items).toMatchObject(
      edits.map(() => ({
        state: 'dead',
        lastError: { message: expect.stringContaining('cannot be read') },
      })),
    );
    expect(await messages.findOne({ _id: 'newer' })).toEqual(newer);
    expect(await pitstop.removeMany({ state: 'dead' })).toBe(edits.length);
  });
});
