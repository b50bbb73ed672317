// The options `retry` and `timeout` of a step.
import { SnoozeError, UnrecoverableError } from '../../../src/index.js';
import {
  aborted,
  all,
  at,
  deferred,
  handler,
  HELD,
  HOUR,
  MINUTE,
  offsets,
  outcomes,
} from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { effects, fail, resultOf, start } from './support.js';

for (const backend of backends) {
  backend.describe(`a step with retry on ${backend.name}`, () => {
    it('is tried again with no slot and no attempt, and retryDead gives it its tries back', async () => {
      const tries = [];
      const { pitstop, tester, events, logs } = await start(
        ({ step }) =>
          step('s', ({ attempt }) => (tries.push(attempt) < 5 ? fail() : 'done'), {
            retry: { attempts: 3 },
          }),
        { backend },
      );
      const failed = all(events, 'stepFailed');
      await tester.advance('1s');
      expect(await pitstop.get('a')).toMatchObject({
        state: 'scheduled',
        attempts: 0,
        nextAttemptAt: at(10_000),
        timeline: [{ kind: 'failure', name: 's', attempt: 1, retryAt: at(10_000) }],
      });
      expect(outcomes(await tester.advance('1h'))).toEqual(['snoozed', 'dead']);
      expect((await pitstop.get('a')).lastError.message).toBe('No luck');
      expect(failed.map(({ retryAt }) => retryAt)).toEqual([at(10_000), at(20_000), null]);
      expect(logs).toHaveLength(3);

      await pitstop.retryDead();
      expect(outcomes(await tester.advance('1h'))).toEqual(['snoozed', 'acked']);
      expect([tries, await resultOf(pitstop)]).toEqual([[1, 2, 3, 1, 2], 'done']);
    });
  });
}

describe('a step with retry', () => {
  it("takes missing fields from the handler's retry, and uses no try for a snooze", async () => {
    const tries = [];
    const { tester } = await start(({ step }) =>
      step(
        's',
        ({ attempt }) => (tries.push(attempt) < 3 ? Promise.reject(new SnoozeError('1m')) : fail()),
        { retry: {} },
      ),
    );
    expect(offsets(await tester.advance('1h'))).toEqual([
      0,
      MINUTE,
      2 * MINUTE,
      2 * MINUTE + 10_000,
    ]);
    expect(tries).toEqual([1, 1, 1, 2]);
  });

  it.each<[string, () => unknown, object]>([
    ['its last failure', fail, { retry: { attempts: 1 } }],
    ['an UnrecoverableError', () => Promise.reject(new UnrecoverableError('No')), undefined],
  ])('is not run again after %s, whatever the handler throws', async (_, work, options) => {
    let [runs, calls] = [0, 0];
    const { tester } = await start(async ({ step }) => {
      await step('s', () => (runs++, work()), options).catch(() => {});
      if (calls++ === 0) throw new Error('Other');
    });
    expect([outcomes(await tester.advance('1h')), runs]).toEqual([['nacked', 'acked'], 1]);
  });

  it('kills the message at once if the handler throws its last failure as a cause', async () => {
    const { log, work } = effects();
    const { pitstop, tester } = await start(async ({ step }) => {
      await step('caught', work('caught', 1), { retry: { attempts: 1 } }).catch(() => {});
      await step('s', work('s', 1), { retry: { attempts: 1 } }).catch(async (cause) => {
        await step('tell', work('tell'));
        throw new Error('Wrapped', { cause });
      });
    });
    expect(outcomes(await tester.advance('1h'))).toEqual(['dead']);
    await pitstop.retryDead({ id: 'a' });
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
    expect(log).toEqual(['caught', 's', 'tell', 's']);
  });

  it.each(['sleep', 'children'])('may be delayed beside other steps and a %s', async (kind) => {
    const { work } = effects();
    const { tester } = await start(
      ({ step, sleep, children }) =>
        Promise.all([
          step('a', work('a', 1), { retry: { delays: ['5m'] } }),
          step('b', work('b', 2), { retry: { delays: ['2m', '5m'] } }),
          kind === 'sleep'
            ? sleep('z', '1h')
            : children('c', [{ topic: 'child', message: {}, in: '1h' }]),
        ]),
      { others: [handler('child', () => {})] },
    );
    const calls = (await tester.advance('1 day')).filter(({ id }) => id === 'a');
    expect(offsets(calls)).toEqual([0, 2 * MINUTE, 5 * MINUTE, 7 * MINUTE, HOUR]);
  });

  it('is tried again within the call while another step runs', async () => {
    const [gate, { log, work }] = [deferred(), effects()];
    const { tester } = await start(({ step }) =>
      Promise.all([step('slow', () => gate.promise), step('s', work('s', 1), { retry: {} })]),
    );
    await tester.advance('10s', HELD);
    expect(log).toEqual(['s', 's']);
    gate.resolve();
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
  });

  it('is tried at once after runNow', async () => {
    const { work } = effects();
    const { pitstop, tester } = await start(({ step }) =>
      step('s', work('s', 1), { retry: { delays: ['1 day'] } }),
    );
    await tester.advance('1m');
    expect(await pitstop.runNow('a')).toBe(true);
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
  });

  it('holds its topic back if its snooze asks for that', async () => {
    let isLimited = true;
    const limited = () => Promise.reject(new SnoozeError('1m', { holds: 'topic' }));
    const { pitstop, tester } = await start(({ step }) =>
      step('s', () => (isLimited ? limited() : 1), { retry: {} }),
    );
    await tester.advance('1s');
    isLimited = false;
    await pitstop.store({}, { topic: 'flow' });
    expect(offsets(await tester.advance('1h'))).toEqual([MINUTE, MINUTE]);
  });
});

describe('a step with a timeout', () => {
  it('has its signal aborted and its try failed, even if its function never returns', async () => {
    const reasons = [];
    const hang = ({ signal }) =>
      new Promise(() => aborted(signal).then((why) => reasons.push(why.code)));
    const { pitstop, tester } = await start(({ step }) =>
      step('s', hang, { timeout: '30s', retry: { attempts: 2 } }).catch(({ message }) => message),
    );
    expect(offsets(await tester.advance('2m', HELD))).toEqual([0, 40_000]);
    expect(reasons).toEqual(['PITSTOP_TIMEOUT', 'PITSTOP_TIMEOUT']);
    expect(await resultOf(pitstop)).toBe('The step "s" ran past its timeout of 30000 ms.');
  });
});

it.each<[string, (context) => unknown, RegExp]>([
  [
    'an unknown option',
    ({ step }) => step('s', () => 1, { retries: 3 }),
    /The step "s": .*retries.*retry/,
  ],
  ['a number as retry', ({ step }) => step('s', () => 1, { retry: 3 }), /The step "s": .*retry/],
  [
    'a timeout of no length',
    ({ step }) => step('s', () => 1, { timeout: 'soon' }),
    /The step "s": .*soon/,
  ],
  [
    'an undo that is no function',
    ({ step }) => step('s', () => 1, { undo: 1 }),
    /`undo` must be a function/,
  ],
  [
    'an undo on a step inside a step',
    ({ step }) => step('outer', () => step('s', () => 1, { undo() {} })),
    /inside the step "outer", so it takes no `retry` and no `undo`/,
  ],
])('makes the message dead for %s', async (_, misuse, cause) => {
  const { tester } = await start((context) => Promise.resolve(misuse(context)).catch(() => {}));
  expect(await tester.advance(0)).toMatchObject([
    { outcome: 'dead', error: { message: expect.stringMatching(cause) } },
  ]);
});
