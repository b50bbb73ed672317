// The second half of the story in story.ts: an app takes over the unfinished work, and delivers it.
import { HOUR, MINUTE, T0 } from '../../support/app.js';
import { SMS_RATE, TAKEN_AT } from './story.js';
import { expectRateKept } from './versions.js';

/** What is dead or paused is freed at this time, when all else but the window has been delivered. */
const FREED_AT = T0 + 4 * HOUR;

/** Plays the second half with an app from `bootStory`, and checks each feature's promise. */
export async function expectProperEnding(app) {
  const { pitstop, tester } = app;
  const earlierRows = (await pitstop.history({ limit: 1_000 })).items;

  // On a real clock, a store that has resolved leaves its millisecond behind. A fake clock stands
  // still, so without this the calls of the two apps would tie for their place in a key.
  tester.skip('1s');
  await expectRepeatsIgnored(pitstop);
  await pitstop.store({ id: 'waiting-4' }, { topic: 'orders', key: 'waiting' });
  await pitstop.store({ id: 'keyed-3' }, { topic: 'digest', key: 'reader' });
  await pitstop.store({ id: 'debounced' }, { topic: 'timed', in: '30m', maxWait: '15m' });
  await pitstop.notify('notified-after', 'paid', 'after');
  await pitstop.start();
  const happened = await tester.advanceTo(FREED_AT);

  await pitstop.retryDead({ topic: 'orders' });
  await pitstop.resume({ topic: 'orders', key: 'paused' });
  await pitstop.resume({ id: 'paused-message' });
  await pitstop.resume({ id: 'expiring' });
  happened.push(...(await tester.advanceTo(T0 + 10 * HOUR)));

  const acks = happened.filter(({ outcome }) => outcome === 'acked');
  expectKeysInOrder(acks);
  expect(idsIn(acks, 'mail')).toEqual(['high', 'normal', 'low']);
  expectLimitsKept(acks, earlierRows);
  expectBatchesWhole(acks, app.batches);
  expectTimesKept(acks, happened);
  await expectStepsResumed(acks, app);
  await expectHistoryContinued(pitstop, earlierRows, happened);

  expect(idsIn(acks, 'quota')).toEqual(['waiting-once']);
  await expectRepeatsIgnored(pitstop);
  tester.skip('1 day');
  expect(await storeOncePerDay(pitstop, 'delivered-once')).toMatchObject({ kept: false });
  await tester.advance(0);

  expect((await pitstop.list()).items).toMatchObject([{ topic: 'child', state: 'dead' }]);
  expect(app.logs).toEqual([]);
}

function idsIn(acks, topic) {
  return acks.filter((ack) => ack.topic === topic).map(({ id }) => id);
}

/** Gives the time of each ack of a message, in whole minutes since the story began. */
function minutesOf(acks, id) {
  return acks.filter((ack) => ack.id === id).map((ack) => minutesTo(ack.at));
}

function minutesTo(time) {
  return Math.floor((Number(time) - T0) / MINUTE);
}

function storeOncePerDay(pitstop, id) {
  return pitstop.store({ id }, { topic: 'quota', oncePer: '1 day' });
}

async function expectRepeatsIgnored(pitstop) {
  for (const id of ['delivered-once', 'waiting-once']) {
    expect(await storeOncePerDay(pitstop, id)).toMatchObject({ id, kept: true });
  }
}

function expectKeysInOrder(acks) {
  const lineOf = (key) => idsIn(acks, 'orders').filter((id) => id.startsWith(key));
  expect(lineOf('waiting')).toEqual(['waiting-1', 'waiting-2', 'waiting-3', 'waiting-4']);
  expect(lineOf('retrying')).toEqual(['retrying-1', 'retrying-2', 'retrying-3', 'retrying-4']);
  expect(lineOf('dead')).toEqual(['dead-1', 'dead-2', 'dead-3']);
  expect(lineOf('paused')).toEqual(['paused-1', 'paused-2', 'paused-3']);

  expect(minutesOf(acks, 'waiting-1')).toEqual([minutesTo(TAKEN_AT)]);
  expect(minutesOf(acks, 'retrying-1')).toEqual([10]);
  expect(minutesOf(acks, 'dead-1')).toEqual([minutesTo(FREED_AT)]);
  expect(minutesOf(acks, 'paused-1')).toEqual([minutesTo(FREED_AT)]);
}

function expectLimitsKept(acks, earlierRows) {
  const earlier = earlierRows.filter(({ topic }) => topic === 'sms');
  const later = acks.filter(({ topic }) => topic === 'sms');
  const ids = [...earlier, ...later].map(({ id }) => id);
  expect(earlier).toHaveLength(SMS_RATE.max);
  expect(ids.sort()).toEqual(['sms-1', 'sms-2', 'sms-3', 'sms-4', 'sms-5', 'sms-6', 'sms-7']);
  const earlierStarts = earlier.map(({ startedAt }) => startedAt.getTime());
  const laterStarts = later.map(({ at }) => at.getTime());
  expectRateKept([...earlierStarts, ...laterStarts], SMS_RATE);
  // Seven starts at three an hour need a little over two hours, so a third hour would be a stall.
  expect(Math.max(...laterStarts)).toBeLessThan(T0 + 3 * HOUR);

  expect(minutesOf(acks, 'holds-topic')).toEqual([30]);
  expect(minutesOf(acks, 'behind-hold')).toEqual([30]);
}

function expectBatchesWhole(acks, batches) {
  const [filled, timedOut] = batches;
  expect(batches).toHaveLength(2);
  expect(filled).toEqual(['keyed-1', 'keyed-2', 'keyed-3']);
  expect(minutesOf(acks, 'keyed-1')).toEqual([minutesTo(TAKEN_AT)]);
  expect([...timedOut].sort()).toEqual(['loose-1', 'loose-2']);
  expect(minutesOf(acks, 'loose-1')).toEqual([20]);
}

function expectTimesKept(acks, happened) {
  expect(minutesOf(acks, 'window')).toEqual([9 * 60]);
  // The share of the jitter follows from the id, so every version must come to this time.
  expect(minutesOf(acks, 'jitter')).toEqual([5]);
  expect(minutesOf(acks, 'debounced')).toEqual([15]);
  expect(minutesOf(acks, 'delays')).toEqual([7]);
  expect(minutesOf(acks, 'rrule')).toEqual([60, 120]);
  expect(minutesOf(acks, 'paused-message')).toEqual([minutesTo(FREED_AT)]);
  expect(happened.filter(({ id }) => id === 'expiring')).toMatchObject([{ outcome: 'expired' }]);
}

async function expectStepsResumed(acks, { pitstop, stepsRun }) {
  const flows = [
    { id: 'sleeping', minute: 120, heard: 'nothing' },
    { id: 'never-notified', minute: 180, heard: null },
    { id: 'notified-before', minute: 1, heard: { name: 'paid', value: 'before' } },
    { id: 'notified-after', minute: 1, heard: { name: 'paid', value: 'after' } },
    { id: 'notified-asleep', minute: 120, heard: { name: 'paid', value: 'asleep' } },
    { id: 'parent', minute: 40, heard: ['acked: early', 'dead: It failed.', 'acked: late'] },
  ];
  for (const { id, minute, heard } of flows) {
    const { items } = await pitstop.history({ id, outcome: 'acked' });
    expect(items.map(({ result }) => result)).toEqual([
      { first: `first of ${id}`, heard, last: `last of ${id}` },
    ]);
    expect(minutesOf(acks, id)).toEqual([minute]);
  }
  // Each first step was recorded in the first half, so only the last steps may run now.
  expect([...stepsRun].sort()).toEqual(flows.map(({ id }) => `${id}: last`).sort());
  const childAcks = acks.filter(({ topic }) => topic === 'child');
  expect(childAcks).toMatchObject([{ message: { result: 'late' } }]);
}

async function expectHistoryContinued(pitstop, earlierRows, happened) {
  const { items } = await pitstop.history({ limit: 1_000 });
  const laterRows = items.slice(0, -earlierRows.length);
  const summaryOf = (attempts) => attempts.map(({ id, outcome }) => `${id} ${outcome}`).sort();
  expect(items.slice(-earlierRows.length)).toEqual(earlierRows);
  expect(summaryOf(laterRows)).toEqual(summaryOf(happened));
}
