// Stores a message in every state that format 1 has, and says what is then seen of them.
import mongoose from 'mongoose';
import { at, boot, handler, HOUR, MINUTE, T0 } from '../support/app.js';

const { BSON, ObjectId } = mongoose.mongo;

/** When the fixtures were taken. */
export const TAKEN_AT = T0 + MINUTE;

export function bootStory(library, storage, now, failing) {
  const tester = new library.PitstopTester({ now, storage });
  const providers = [
    handler('*', ({ fails }) => fails && failing && Promise.reject('It failed.')),
    handler('report', () => {}, { cron: '0 9 * * *', timeZone: 'Europe/Paris' }),
  ];
  const options = { autoStart: false, retry: { delay: '1h', maxDelay: '1h' } };
  return boot({ library, tester, options, providers }).then((app) => ({ ...app, tester }));
}

export async function tell(library, storage) {
  const { pitstop, tester } = await bootStory(library, storage, T0, true);
  const rich = {
    when: at(5),
    big: 2n ** 60n,
    bytes: Buffer.from([0, 255]),
    owner: new ObjectId('0123456789abcdef01234567'),
    'a.b': { $x: 'a\0b', list: [1.5, null, '🏁'] },
  };
  const once = { attempts: 1 };
  await pitstop.storeMany([
    { message: { id: 'once', ...rich }, in: '2h' },
    { message: { id: 'monthly' }, every: '1 month', start: '2027-01-02T08:00Z', limit: 2 },
    { message: { id: 'cron' }, cron: '30 1 * * *', timeZone: 'Asia/Tokyo', missed: 'all' },
    { message: { id: 'retrying', fails: true }, retry: { attempts: Infinity } },
    { message: { id: 'dead', fails: true }, retry: once },
    { message: { id: 'series', fails: true }, every: '1 day', start: at(0), retry: once },
    { message: { id: 'held' }, topic: 'paused', in: '30s' },
    ...['crashed', 'replaced'].map((id) => ({ message: { id }, topic: 'lost', at: TAKEN_AT + 1 })),
  ]);
  await pitstop.pause('paused');
  await pitstop.start();
  await tester.advanceTo(TAKEN_AT);
  await pitstop.stop();

  const quotas = [{ topic: 'lost', slots: 2, ahead: 0 }];
  await storage.claim({ quotas, token: 'gone', now: TAKEN_AT + 1, leaseEnd: T0 + 3 * HOUR });
  await pitstop.store({ id: 'replaced', again: true }, { topic: 'lost', in: '1h' });
}

/** Reads what is stored, and then delivers all of it. As JSON that keeps every type. */
export async function observe(library, storage) {
  const { pitstop, tester } = await bootStory(library, storage, TAKEN_AT + 1, false);
  // The released version says nothing of either.
  const stored = (await pitstop.list()).items.map(({ key, priority, worker, ...others }) => {
    expect([key ?? null, priority ?? 'normal', worker ?? null]).toEqual([null, 'normal', null]);
    return others;
  });
  const topics = (await pitstop.stats()).topics.map(({ ready, retrying, ...older }) => older);
  await pitstop.start();
  const delivered = await tester.advance('4h');
  await pitstop.retryDead();
  await pitstop.resume('paused');
  delivered.push(...(await tester.advance('2 days')));
  delivered.sort((a, b) => a.at - b.at || (a.id < b.id ? -1 : 1));
  return JSON.parse(BSON.EJSON.stringify({ stored, topics, delivered }, { relaxed: false }));
}
