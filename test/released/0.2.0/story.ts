// The first half of a story, which leaves work of every feature of 0.2.0 unfinished in a store.
// The fixtures hold what 0.2.0 left, so a change to that work needs new fixtures. ending.ts has the
// second half.
import mongoose from 'mongoose';
import { at, HOUR, MINUTE, T0, times } from '../../support/app.js';
import { bootVersion, handlerMakers } from './versions.js';

const { EJSON } = mongoose.mongo.BSON;

/** The time at which the first half ends, and the fixtures were taken. */
export const TAKEN_AT = T0 + MINUTE;
export const SMS_RATE = { max: 3, per: HOUR };

/** Boots an app with the story's handlers. It delivers nothing until it is started. */
export async function bootStory(library, storage, now = TAKEN_AT) {
  const { onMessage, onBatch } = handlerMakers(library);
  /** The ids of each batch that was delivered. */
  const batches = [];
  /** Each step whose function ran, as "id: name". */
  const stepsRun = [];
  const isFirstHalf = now < TAKEN_AT;

  function handle({ fails, holdsTopic, result }) {
    if (holdsTopic && isFirstHalf) throw new library.SnoozeError('30m', { holds: 'topic' });
    // An Error would put a stack, with the paths of one machine, into the fixtures.
    if (fails && isFirstHalf) throw 'It failed.';
    return result;
  }

  async function handleFlow({ id, waits }, context) {
    const step = (name) =>
      context.step(name, () => {
        stepsRun.push(`${id}: ${name}`);
        return `${name} of ${id}`;
      });
    const first = await step('first');
    await context.progress({ done: 1 });
    const heard = await WAITS[waits](context);
    return { first, heard, last: await step('last') };
  }

  const providers = [
    onMessage('orders', { perKey: { ifDead: 'hold' } }, handle),
    onMessage('mail', { concurrency: 1 }, handle),
    onMessage('sms', { perTopic: { concurrency: 2, rate: SMS_RATE } }, handle),
    ...['partner', 'quota', 'timed', 'child'].map((topic) => onMessage(topic, {}, handle)),
    onMessage('flow', { steps: true }, handleFlow),
    onBatch('digest', { size: 3, wait: '20m' }, (items) => {
      batches.push(items.map(({ context }) => context.id));
    }),
  ];
  // The story has one process, so it needs no loop, whose every turn would cost a request.
  const options = { autoStart: false, loopTime: '1 day', retry: { delays: ['10m', '10m'] } };
  const app = await bootVersion(library, { storage, now, providers, options });
  return { ...app, batches, stepsRun };
}

/** The ways in which a message with steps waits. Each gives what the message has then heard. */
const WAITS = {
  async sleep({ sleep }) {
    await sleep('nap', '2h');
    return 'nothing';
  },
  notice: ({ waitFor }) => waitFor('paid', { timeout: '3h' }),
  async sleepAndNotice(context) {
    await WAITS.sleep(context);
    return WAITS.notice(context);
  },
  async children({ children }) {
    const ends = await children('parts', [
      { topic: 'child', message: { result: 'early' } },
      { topic: 'child', message: { fails: true }, retry: { attempts: 1 } },
      { topic: 'child', message: { result: 'late' }, in: '40m' },
    ]);
    return ends.map(({ outcome, result, error }) => `${outcome}: ${result ?? error.message}`);
  },
};

/** Makes an entry for `storeMany`. */
function entry(topic, id, { message = {}, ...options }: any = {}) {
  return { topic, message: { id, ...message }, ...options };
}

/** Makes three entries of one key, named after it. The first also gets the options of `head`. */
function line(key, head = {}) {
  return [
    entry('orders', `${key}-1`, { key, ...head }),
    entry('orders', `${key}-2`, { key }),
    entry('orders', `${key}-3`, { key }),
  ];
}

/** Plays the first half with one version, and closes its app. */
export async function beginStory(library, storage) {
  const { pitstop, tester, close } = await bootStory(library, storage, T0);
  const fails = { fails: true };
  const mornings = { window: { from: '09:00', to: '10:00' }, timeZone: 'UTC' };

  await pitstop.pause({ topic: 'orders', key: 'paused' });
  await pitstop.storeMany([
    ...line('retrying', { message: fails }),
    ...line('dead', { message: fails, retry: { attempts: 1 } }),
    ...line('paused'),
    ...times(7, (index) => entry('sms', `sms-${index + 1}`)),
    entry('partner', 'holds-topic', { message: { holdsTopic: true } }),
    entry('quota', 'delivered-once', { message: { result: { sent: at(0) } }, oncePer: '1 day' }),
    entry('quota', 'waiting-once', { in: '5m', oncePer: '1 day' }),
    ...times(2, (index) => entry('digest', `loose-${index + 1}`)),
    ...times(2, (index) => entry('digest', `keyed-${index + 1}`, { key: 'reader' })),
    entry('timed', 'window', mornings),
    entry('timed', 'jitter', { in: '5m', jitter: '10m' }),
    entry('timed', 'expired', { at: at(-HOUR), expiresAfter: '1m' }),
    entry('timed', 'expiring', { in: '5m', expiresAfter: '10m' }),
    entry('timed', 'debounced', { in: '10m', maxWait: '15m' }),
    entry('timed', 'delays', { message: fails, retry: { delays: ['7m'] } }),
    entry('timed', 'rrule', { rrule: 'FREQ=HOURLY;COUNT=2', start: at(HOUR), timeZone: 'UTC' }),
    entry('timed', 'paused-message'),
    entry('flow', 'sleeping', { message: { waits: 'sleep' } }),
    entry('flow', 'never-notified', { message: { waits: 'notice' } }),
    entry('flow', 'notified-before', { message: { waits: 'notice' } }),
    entry('flow', 'notified-after', { message: { waits: 'notice' } }),
    entry('flow', 'notified-asleep', { message: { waits: 'sleepAndNotice' } }),
    entry('flow', 'parent', { message: { waits: 'children' } }),
  ]);
  await pitstop.pause({ id: 'paused-message' });
  await pitstop.pause({ id: 'expiring' });
  await pitstop.start();
  await tester.advanceTo(TAKEN_AT);
  await pitstop.stop();

  // No worker takes note of what follows, so it stays as the calls wrote it.
  await pitstop.storeMany([
    ...line('waiting'),
    entry('orders', 'retrying-4', { key: 'retrying' }),
    ...['low', 'normal', 'high'].map((priority) => entry('mail', priority, { priority })),
    entry('partner', 'behind-hold'),
  ]);
  await pitstop.notify('notified-before', 'paid', 'before', { id: 'payment' });
  await pitstop.notify('notified-asleep', 'paid', 'asleep');
  await close();
}

/** Gives what `list`, `get`, `stats` and `history` show, as JSON that keeps dates apart from text. */
export async function readStore({ pitstop }) {
  const messages = [];
  for (const listed of (await pitstop.list({ limit: 1_000 })).items) {
    // `get` repeats what `list` gives, so only its further fields are kept beside those.
    const details = await pitstop.get(listed.id);
    const { blockedBy, parentId, steps, waitingFor, progress, timeline } = details;
    expect(details).toMatchObject(listed);
    messages.push({ ...listed, blockedBy, parentId, steps, waitingFor, progress, timeline });
  }
  const stats = await pitstop.stats();
  // 0.2.0 has neither of these counts.
  stats.topics = stats.topics.map(({ ready, retrying, ...older }) => older);
  const history = (await pitstop.history({ limit: 1_000 })).items;
  return JSON.parse(EJSON.stringify({ messages, stats, history }));
}
