// Runs the example of each guide as it stands in the docs.
import { jest } from '@jest/globals';
import { bootFake, HOUR, MINUTE, offsets, times } from '../support/app.js';
import { exampleOf } from '../support/guides.js';

afterEach(() => jest.restoreAllMocks());

/** `statusOf` answers each call of `fetch`, and `sent` are the bodies of those that succeeded. */
async function run(guide, statusOf: any = () => 200) {
  const [Example] = Object.values<any>(await exampleOf(guide));
  const sent = [];
  jest.spyOn(console, 'log').mockImplementation(() => {});
  let calls = 0;
  jest.spyOn(globalThis, 'fetch').mockImplementation(async (_, { body }) => {
    const status = statusOf(calls++);
    if (status === 200) sent.push(JSON.parse(body as string));
    return new Response(null, { status });
  });
  const app = await bootFake({ providers: [Example], options: { autoStart: false } });
  const advance = (time) => app.pitstop.start().then(() => app.tester.advance(time));
  return { ...app, example: app.app.get(Example), sent, advance };
}

it('webhooks arrive in order, though the first fails', async () => {
  const { example, sent, advance } = await run('keys', (call) => (call === 0 ? 500 : 200));
  for (const n of [1, 2, 3]) await example.publish({ id: 7, url: 'https://shop.example' }, { n });
  await advance('1m');
  expect(sent).toEqual([{ n: 1 }, { n: 2 }, { n: 3 }]);
});

it('texts keep to the rate, and all wait after a 429', async () => {
  const { pitstop, sent, advance } = await run('limits', (call) => (call === 100 ? 429 : 200));
  await pitstop.storeMany(times(150, (n) => ({ message: { n }, topic: 'sms' })));
  expect(await advance('1s')).toHaveLength(100);
  await advance('1s');
  expect(await advance('29s')).toEqual([]);
  await advance('1s');
  expect(sent).toHaveLength(150);
});

it('a reset passes the newsletter', async () => {
  const { example, sent, advance } = await run('priorities');
  await example.sendNewsletter(times(50, (n) => `${n}@readers.example`));
  await example.resetPassword('locked@out.example');
  await advance(0);
  expect([sent.length, sent[0].subject]).toEqual([51, 'Reset']);
});

it('notices come as one digest for each user', async () => {
  const { example, sent, advance } = await run('batches');
  for (const n of times(12, String)) await example.notify(n === '5' ? 'quiet' : 'busy', n);
  expect(new Set(offsets(await advance('1h')))).toEqual(new Set([0, 600_000]));
  expect(sent.map(({ to, lines }) => `${to}: ${lines}`).sort()).toEqual([
    'busy: 0,1,2,3,4,6,7,8,9,10',
    'busy: 11',
    'quiet: 5',
  ]);
});

it('a reminder waits for the morning', async () => {
  const { example, advance } = await run('time/Not at night');
  await example.remind({ id: 7, timeZone: 'Europe/Paris' });
  expect(offsets(await advance('1 day'))).toEqual([8 * HOUR]);
});

it('a code is tried for ten minutes, and no longer', async () => {
  const { example, advance } = await run('time/Not if it is stale', () => 503);
  await example.send('+15550100', '123456');
  const happened = await advance('1h');
  expect([offsets(happened), happened.at(-1).outcome]).toEqual([
    [0, 10_000, 70_000, 370_000],
    'expired',
  ]);
});

it('a warning comes once a day', async () => {
  const { example, sent, advance } = await run('time/At most once a day');
  for (const hour of times(30, (n) => n)) await example.warn(7, hour).then(() => advance('1h'));
  expect(sent.map(({ used }) => used)).toEqual([0, 24]);
});

it('a document is indexed when the typing stops, or has gone on for too long', async () => {
  const { example, advance } = await run('time/Wait until they stop typing');
  const happened = [];
  for (let n = 0; n < 18; n++)
    happened.push(...(await example.edited(7).then(() => advance('20s'))));
  expect(offsets([...happened, ...(await advance('1h'))])).toEqual([5 * MINUTE, 370_000]);
});

it('a report comes on the second Tuesday, but for the one that is left out', async () => {
  const { example, advance } = await run('time/The second Tuesday');
  await example.subscribe(7);
  const happened = await advance('110 days');
  expect(happened.map(({ dueAt }) => dueAt.toISOString().slice(5, 16))).toEqual([
    '01-12T08:00',
    '03-09T08:00',
    '04-13T07:00',
  ]);
});
