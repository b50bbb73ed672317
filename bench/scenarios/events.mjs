import { setTimeout as sleep } from 'node:timers/promises';
import { closeAndCheck } from '../harness/deliveries.mjs';
import { drain } from '../harness/drain.mjs';
import { HOMES, onBoth } from '../harness/features.mjs';
import { lateness } from '../harness/lateness.mjs';
import { percentile } from '../harness/statistics.mjs';

const TABLE = 'Subscribers, results and tags';
const SUBSCRIBERS = 3;
const WAITING_CALLS = 1_000;
const WAITING_SECONDS = 5;

export const extras = {
  name: 'extras',
  table: TABLE,
  contenders: HOMES,
  last: true,
  figures: {
    plain: 'drain, plain (messages/s)',
    copies: 'drain, for three subscribers (copies/s)',
    kept: 'drain, with keepResult (messages/s)',
    tagged: 'drain, with two tags (messages/s)',
  },

  async run(trial) {
    const size = trial.size(30_000);
    const rateOf = async (work) => (await drain(trial, { count: size, ...work })).rate;
    const count = Math.ceil(size / SUBSCRIBERS);
    return {
      size,
      plain: await rateOf({}),
      copies: SUBSCRIBERS * (await rateOf({ count, subscribers: SUBSCRIBERS })),
      kept: await rateOf({ keepResult: '1 day' }),
      tagged: await rateOf({ tenants: 1_000 }),
    };
  },

  targets: (figure) =>
    [
      ['copies for three subscribers', 'copies', 0.4],
      ['drain with keepResult', 'kept', 0.6],
      ['drain with two tags', 'tagged', 0.75],
    ].flatMap(([label, name, atLeast]) =>
      onBoth(figure, `${label} ÷ plain drain`, (of) => of(name) / of('plain'), { atLeast }),
    ),
};

/** Gives the median time from a handler's return, in one process, to `result` in another. */
async function answerTime(trial, size, hasWakeUps) {
  const warmUp = Math.ceil(size / 4);
  const count = warmUp + size;
  const { uri } = await trial.database();
  const [worker, caller] = [trial.spawn('worker'), trial.spawn('caller')];
  await worker.call('open', { uri, count, waiting: true });
  await worker.call('start');
  await caller.call('results', { task: 'open', uri, hasWakeUps });
  const answeredAt = await caller.call('results', { task: 'awaitEach', from: 0, to: count });
  await caller.call('results', { task: 'close' });
  const [{ deliveredAt }] = await closeAndCheck([worker], count);
  return percentile(answeredAt.map((at, n) => at - deliveredAt[n]).slice(warmUp), 0.5);
}

async function requestsWhileWaiting(trial) {
  const database = await trial.database();
  const caller = trial.spawn('caller');
  await caller.call('results', { task: 'open', uri: database.uri });
  await caller.call('results', { task: 'startWaiting', count: WAITING_CALLS });
  const before = await database.requests();
  await sleep(WAITING_SECONDS * 1_000);
  const requests = (await database.requests()) - before;
  await caller.call('results', { task: 'close' });
  return requests / WAITING_SECONDS;
}

export const results = {
  name: 'results',
  table: TABLE,
  contenders: HOMES,
  last: true,
  figures: {
    atOnce: 'lateness, due at once, p50 (ms)',
    answer: "from the handler's return to result in another process, p50 (ms)",
    polled: 'the same, with no wake-ups (ms)',
    waiting: '1,000 calls of result that wait (requests/s)',
  },

  async run(trial) {
    const size = trial.size(60);
    return {
      size,
      atOnce: (await lateness(trial, { size })).atOnce50,
      answer: await answerTime(trial, size, true),
      polled: await answerTime(trial, Math.ceil(size / 4), false),
      waiting: await requestsWhileWaiting(trial),
    };
  },

  targets: (figure) => [
    ...onBoth(figure, 'time to a result ÷ lateness', (of) => of('answer') / of('atOnce'), {
      below: 2,
    }),
    ...onBoth(figure, 'time to a result, no wake-ups (ms)', (of) => of('polled'), { below: 1_000 }),
    ...onBoth(figure, '1,000 waiting calls (requests/s)', (of) => of('waiting'), { below: 20 }),
  ],
};
