// Runs the example of each guide as it stands in the docs.
import { jest } from '@jest/globals';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { bootFake, offsets, times } from '../support/app.js';

const pathOf = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

afterEach(() => jest.restoreAllMocks());

/** `statusOf` answers each call of `fetch`, and `sent` are the bodies of those that succeeded. */
async function run(guide, statusOf: any = () => 200) {
  const [, code] = /```ts\n([^]*?)```/.exec(readFileSync(pathOf(`docs/${guide}.md`), 'utf8'));
  mkdirSync(pathOf('.cache/guides'), { recursive: true });
  writeFileSync(pathOf(`.cache/guides/${guide}.ts`), code);
  const [Example] = Object.values<any>(await import(pathOf(`.cache/guides/${guide}.ts`)));
  const sent = [];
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
