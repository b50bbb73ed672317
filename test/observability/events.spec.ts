import { SnoozeError } from '../../src/index.js';
import { at, bootFake, handler, HOUR, outcomes } from '../support/app.js';

const NAMES = ['stored', 'started', 'acked', 'nacked', 'snoozed', 'dead'] as const;

it('events report each stage of a message, until the subscription ends', async () => {
  const script = [new SnoozeError('1m'), 'first', 'second'];
  const { pitstop, events, tester } = await bootFake({
    options: { retry: { attempts: 2 } },
    providers: [handler('default', () => script.length && Promise.reject(script.shift()))],
  });
  const seen = [];
  const offs = NAMES.map((name) => events.on(name, (event) => seen.push({ name, ...event })));
  await pitstop.store({ id: 'a' }, at(HOUR));
  await tester.advance('2h');
  await pitstop.retryDead();
  await tester.advance(0);

  expect(seen).toMatchObject([
    { name: 'stored', id: 'a', topic: 'default', dueAt: at(HOUR), kept: false },
    { name: 'started', attempt: 1, lateness: 0 },
    { name: 'snoozed', until: at(HOUR + 60_000) },
    { name: 'started', attempt: 1, lateness: 60_000 },
    { name: 'nacked', error: 'first', retryAt: expect.any(Date) },
    { name: 'started', attempt: 2 },
    { name: 'nacked', error: 'second', retryAt: null },
    { name: 'dead', error: 'second' },
    { name: 'started', attempt: 1 },
    { name: 'acked', duration: 0 },
  ]);
  for (const off of offs) off();
  await pitstop.store({}, {});
  expect(seen).toHaveLength(10);
  expect(() => events.on('ack' as any, () => {})).toThrow(/must be one of "stored"/);
});

it('an event listener that throws or rejects harms no delivery', async () => {
  const { pitstop, events, tester, logs } = await bootFake({
    providers: [handler('default', () => {})],
  });
  for (const name of NAMES) {
    events.on(name, () => Promise.reject(undefined));
    events.on(name, () => {
      throw new Error('bad listener');
    });
  }
  await pitstop.store({}, {});
  expect(outcomes(await tester.advance('1h'))).toEqual(['acked']);
  expect(logs).toHaveLength(6);
});

it("events are logged with users' text on one line", async () => {
  const forged = 'x\nERROR [Auth] \u001b[31mforged';
  const { pitstop, tester, logs } = await bootFake({
    options: { retry: { attempts: 2 } },
    providers: [handler('*', () => Promise.reject(new Error(forged)))],
  });
  await pitstop.store({ id: forged }, { topic: forged });
  await tester.advance('1h');
  expect(logs).toHaveLength(2);
  expect(logs.join()).not.toMatch(/\p{Cc}/u);
});

it('a dead message is logged with the stack frames of each cause separately', async () => {
  const thrown = (name, cause = undefined) =>
    Object.assign(new Error(name, { cause }), {
      stack: `Error: ${name}\n    at ${name} (a.js:1:1)`,
    });
  const { pitstop, tester, app } = await bootFake({
    options: { retry: { attempts: 1 } },
    providers: [handler('*', () => Promise.reject(thrown('outer', thrown('inner'))))],
  });
  const stacks = [];
  app.useLogger({ log() {}, warn() {}, error: (_, stack) => stacks.push(stack) });
  await pitstop.store({}, {});
  await tester.advance(0);
  expect(stacks).toEqual(['Error\n    at outer (a.js:1:1)\nCaused by:\n    at inner (a.js:1:1)']);
});
