// A later call of a handler takes the same path as the earlier one.
import { setImmediate } from 'node:timers/promises';
import { Catch, Injectable, NotFoundException, UseFilters, UseInterceptors } from '@nestjs/common';
import { catchError, finalize, map, of, tap } from 'rxjs';
import { OnDeferredMessage, SnoozeError, UnrecoverableError } from '../../../src/index.js';
import { Format } from '../../../src/storage/formats.js';
import { MemoryStorage } from '../../../src/storage/memory/memory.storage.js';
import { at, bootFake, deferred, HELD, offsets, outcomes, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { crash, stepsHandler } from '../support.js';
import { effects, fail, FLOW, resultOf, start } from './support.js';

describe('a step that fails while the handler waits for something else', () => {
  it.each<[string, (context, work) => Promise<unknown>]>([
    ['a sleep', ({ sleep }) => sleep('night', '8h')],
    ['a retry delay', ({ step }, work) => step('other', work('other', 1), { retry: {} })],
  ])('does not run again after %s', async (_, other) => {
    const { log, work } = effects();
    const { pitstop, tester } = await start(async (context) => {
      const ship = context.step('ship', () => setImmediate().then(work('ship', 1)));
      const [{ status }] = await Promise.allSettled([ship, other(context, work)]);
      return status;
    });
    await tester.advance('1 day');
    expect(log.filter((name) => name === 'ship')).toEqual(['ship']);
    expect(await resultOf(pitstop)).toBe('rejected');
  });
});

for (const backend of backends) {
  backend.describe(`a caught failure on ${backend.name}`, () => {
    it.each(['normal', 'high', 'low'])(
      'is thrown again after a sleep, and the message keeps the priority %s',
      async (priority) => {
        const { log, work } = effects();
        const { pitstop, tester, storage } = await start(
          async ({ step, sleep }) => {
            try {
              await step('ship', work('ship', 1));
            } catch (error) {
              await step('refund', work('refund'));
              await sleep('night', '8h');
              return error.message;
            }
          },
          { backend, store: { priority } },
        );
        await tester.advance('1h');
        expect((await storage.get('a')).format).toBeGreaterThan(Format.worker);
        expect((await pitstop.list({ priority })).items).toMatchObject([{ id: 'a', priority }]);
        expect((await pitstop.stats()).topics).toMatchObject([{ scheduled: 1 }]);
        expect(outcomes(await tester.advance('1 day'))).toEqual(['acked']);
        expect([log, await resultOf(pitstop)]).toEqual([['ship', 'refund'], 'ship failed']);
      },
    );

    it('shows in the timeline of the last row of history, with what ended each wait', async () => {
      const { pitstop, tester } = await start(
        async ({ step, sleep, waitFor, children }) => {
          await step('ask', fail).catch(() => {});
          await waitFor('approval', { timeout: '1 day' });
          await waitFor('thanks', { timeout: '1h' });
          await sleep('short', '1h');
          await children('c', [{ topic: 'child', message: {} }]);
          await sleep('long', '1 year');
        },
        { backend, others: [stepsHandler(() => 1, {}, 'child')] },
      );
      await tester.advance('1h');
      await pitstop.notify('a', 'approval', { by: 'a.b' });
      await tester.advance('1 day');
      await pitstop.runNow('a');
      await tester.advance(0);
      const [last, ...earlier] = (await pitstop.history({ id: 'a' })).items;
      expect(last.timeline).toMatchObject([
        { kind: 'failure', name: 'ask', at: at(0), error: { message: 'No luck' }, retryAt: null },
        { kind: 'waitFor', name: 'approval', endedBy: 'notice' },
        { kind: 'notice', value: { by: 'a.b' }, takenBy: 'approval' },
        { kind: 'waitFor', name: 'thanks', endedBy: 'timeout' },
        { kind: 'sleep', name: 'short', endedBy: 'time' },
        { kind: 'children', acked: 1, endedBy: 'children' },
        { kind: 'sleep', name: 'long', endedBy: 'runNow' },
      ]);
      expect(earlier.filter((row) => 'timeline' in row || 'parentId' in row)).toEqual([]);
      expect((await pitstop.history({ topic: 'child' })).items).toMatchObject([{ parentId: 'a' }]);
    });
  });
}

describe('when the handler throws', () => {
  it('retries a refund that has failed, and not the shipment', async () => {
    const { log, work } = effects();
    const { tester } = await start(({ step }) =>
      step('ship', work('ship', 1)).catch(() => step('refund', work('refund', 1))),
    );
    expect(outcomes(await tester.advance('1h'))).toEqual(['nacked', 'acked']);
    expect(log).toEqual(['ship', 'refund', 'refund']);
  });

  it.each<[string, (error) => unknown]>([
    ['itself', (error) => error],
    ['as a cause', (error) => new Error('Wrapped', { cause: error })],
    ['in an AggregateError', (error) => new AggregateError([error])],
    ['as the cause of a snooze', (cause) => Object.assign(new SnoozeError('1s'), { cause })],
  ])('forgets the failure that it throws %s, even from before a wait', async (_, wrap) => {
    const { log, work } = effects();
    const { tester } = await start(async ({ step, sleep }) => {
      await step('ship', work('ship', 1)).catch(async (error) => {
        await sleep('night', '1m');
        throw wrap(error);
      });
    });
    expect(outcomes(await tester.advance('1h')).at(-1)).toBe('acked');
    expect(log).toEqual(['ship', 'ship']);
  });

  it('retries the failed steps of a loop that collects errors, and warns once', async () => {
    const { log, work } = effects();
    const { tester, logs, storage } = await start(async ({ step }) => {
      let failed = 0;
      for (const name of 'abc') await step(name, work(name, +(name !== 'c'))).catch(() => failed++);
      if (failed > 0) throw new Error('Some failed');
    });
    await tester.advance(0);
    // With every failure forgotten, 0.2.0 may have the message again.
    expect((await storage.get('a')).format).toBe(Format.extended);
    expect(outcomes(await tester.advance('1h'))).toEqual(['acked']);
    expect(log.join('')).toBe('abcab');
    expect(logs.filter((line) => /`retry`.*`undo`/.test(line))).toHaveLength(2);
  });

  it.each<[string, () => unknown, string]>([
    ['an error after a wait', () => new Error('Other'), '1m'],
    ['a snooze', () => new SnoozeError('1s'), undefined],
  ])('keeps a failure through %s', async (_, thrown, wait) => {
    const { log, work } = effects();
    let calls = 0;
    const { tester } = await start(async ({ step, sleep }) => {
      await step('ship', work('ship', 1)).catch(() => step('refund', work('refund')));
      if (wait) await sleep('night', wait);
      if (calls++ === 0) throw thrown();
    });
    expect(outcomes(await tester.advance('1h')).at(-1)).toBe('acked');
    expect(log).toEqual(['ship', 'refund']);
  });

  it('gets no attempts back for a recorded failure', async () => {
    const { tester } = await start(async ({ step }) => {
      await step('a', fail).catch(() => {});
      await step('b', fail);
    });
    expect(outcomes(await tester.advance('1h'))).toEqual(['nacked', 'dead']);
  });

  it('records nothing of a failure that is not caught', async () => {
    const { tester, storage } = await start(({ step }) =>
      Promise.all([step('a', fail), step('b', () => setImmediate())]),
    );
    await tester.advance(0);
    expect(await storage.get('a')).toMatchObject({
      format: Format.extended,
      journal: [{ name: 'b' }],
    });
  });

  it('does not count a step that a shutdown has aborted as failed', async () => {
    const { log, work } = effects();
    let isFirst = true;
    const flow = ({ step }) =>
      step('ship', ({ signal }) => {
        if (!isFirst) return work('ship')();
        isFirst = false;
        return new Promise((_, reject) =>
          signal.addEventListener('abort', () => reject(signal.reason)),
        );
      }).catch(() => step('refund', work('refund')));
    const { tester, close, join } = await start(flow);
    await tester.advance(0, HELD);
    await close();
    await join([stepsHandler(flow)]);
    await tester.advance('1h');
    expect(log).toEqual(['ship']);
  });
});

describe('a recorded error', () => {
  class Declined extends RangeError {
    code = 'DECLINED';
  }
  async function replayed(thrown, own = {}) {
    const seen = [];
    const { tester, logs, storage } = await start(
      async ({ step, sleep }) => {
        await step('s', () => Promise.reject(thrown)).catch((error) => seen.push(error));
        await sleep('z', '1m');
      },
      { own },
    );
    await tester.advance(0);
    const [entry] = (await storage.get('a')).journal;
    await tester.advance('1h');
    expect(seen[0]).toBe(thrown);
    return { error: seen[1], logs, entry };
  }

  it('keeps its name, message, cause and simple properties', async () => {
    const fields = { code: 'E\0\ud800', $status: 402, 'is.soft': true, ratio: 0.5 };
    const thrown = Object.assign(
      new TypeError('Declined', { cause: new URIError('Root') }),
      fields,
    );
    const { error, logs } = await replayed(
      Object.assign(thrown, { name: 'Card', list: [1], nan: NaN }),
    );
    expect([error instanceof TypeError, error.cause instanceof URIError]).toEqual([true, true]);
    expect({ ...error }).toEqual({ name: 'Card', ...fields });
    expect([error.message, error.cause.message, logs]).toEqual(['Declined', 'Root', []]);
  });

  it("keeps the classes of Nest and Pitstop, and an AggregateError's errors", async () => {
    const parts = [
      new NotFoundException('Gone'),
      new UnrecoverableError('No'),
      new DOMException('Late', 'TimeoutError'),
    ];
    const { errors } = (await replayed(new AggregateError(parts))).error;
    expect(errors.map((each) => each.constructor)).toEqual(parts.map((each) => each.constructor));
    expect([errors[0].getStatus(), errors[0].getResponse().error]).toEqual([404, 'Not Found']);
    expect([errors[1].code, errors[2].name]).toEqual(['PITSTOP_UNRECOVERABLE', 'TimeoutError']);
  });

  it('keeps a class that is listed in `errors`, and warns of another', async () => {
    const listed = await replayed(new Declined('No'), { errors: [Declined] });
    expect([listed.error instanceof Declined, listed.logs]).toEqual([true, []]);
    const { error, logs } = await replayed(new Declined('No'));
    expect([error.constructor, error.code]).toEqual([RangeError, 'DECLINED']);
    expect(logs).toEqual([expect.stringMatching(/"Declined".*`errors`/)]);
  });

  it.each([['text'], [7], [null], [undefined], [{ status: 500, message: 'Down' }]])(
    'may be the value %j',
    async (thrown) => expect((await replayed(thrown)).error).toEqual(thrown),
  );

  it('takes at most 4 KiB, however large or circular the error is', async () => {
    const huge = () =>
      Object.assign(new Error('é'.repeat(9_000)), { code: 'X', body: 'x'.repeat(9_000) });
    const thrown = Object.assign(huge(), Object.fromEntries(times(999, (n) => [`field ${n}`, n])));
    thrown.cause = Object.assign(huge(), { cause: thrown });
    const { error, entry } = await replayed(thrown);
    expect([error.code, error.cause.code, error.message[0]]).toEqual(['X', 'X', 'é']);
    expect(Buffer.byteLength(JSON.stringify(entry.value))).toBeLessThanOrEqual(4_096);
  });

  it.each([
    [{ steps: true, errors: Declined }, /list of named classes/],
    [{ steps: true, errors: [Declined, class Declined {}] }, /two classes named "Declined"/],
    [{ steps: false, errors: [Declined] }, /only for a handler with steps/],
  ])('is refused at boot if `errors` is wrong: %#', async (own, error) => {
    await expect(bootFake({ providers: [stepsHandler(() => {}, own)] })).rejects.toThrow(error);
  });
});

describe('a race', () => {
  const slow = (work) => async () => {
    for (let tick = 0; tick < 20; tick++) await setImmediate();
    return work();
  };
  const later = async (promise) => (await await promise) ?? undefined;

  it.each<[string, (step, work) => Promise<string>, string]>([
    [
      'two steps',
      (step, work) =>
        Promise.race([
          step('slow', slow(work('slow'))),
          later(later(step('quick', work('quick')))),
        ]),
      'quick',
    ],
    [
      'a chain of steps and one step',
      (step, work) =>
        Promise.race([
          step('slow', slow(work('slow'))),
          step('one', work('one')).then(() => step('two', work('two'))),
        ]),
      'two',
    ],
    [
      'a result and a failure that is recorded after it',
      async (step, work) => {
        const other = step('slow', slow(work('slow')));
        const winner = await Promise.race([other, step('quick', fail)]).catch(() => 'nobody');
        await other;
        return winner;
      },
      'nobody',
    ],
    [
      'Promise.any',
      (step, work) =>
        Promise.any([
          step('slow', slow(work('slow'))),
          step('no', fail),
          step('quick', work('quick')),
        ]),
      'quick',
    ],
  ])('of %s has the same winner in every call', async (_, race, winner) => {
    const { log, work } = effects();
    const { tester } = await start(async ({ step, sleep }) => {
      const won = await race(step, work);
      await step(`book ${won}`, work(`book ${won}`));
      await sleep('night', '8h');
    });
    expect(outcomes(await tester.advance('1 day'))).toEqual(['snoozed', 'acked']);
    expect(log.filter((name) => name.startsWith('book'))).toEqual([`book ${winner}`]);
  });

  it.each(['sleep', 'waitFor'])(
    'that a step wins drops the %s when the handler returns',
    async (kind) => {
      const { pitstop, tester } = await start(({ step, sleep, waitFor }) =>
        Promise.race([
          step('now', () => 'step'),
          kind === 'sleep' ? sleep('z', '1 day') : waitFor('z', { timeout: '1 day' }),
        ]),
      );
      expect(outcomes(await tester.advance(0))).toEqual(['acked']);
      expect([await pitstop.get('a'), await resultOf(pitstop)]).toEqual([null, 'step']);
    },
  );

  it('still awaits children when the handler returns', async () => {
    const { tester } = await start(
      ({ step, children }) =>
        Promise.race([
          step('now', () => 1),
          children('c', [{ topic: 'child', message: {}, in: 5 }]),
        ]),
      { others: [stepsHandler(() => {}, {}, 'child')] },
    );
    expect(outcomes(await tester.advance('1h'))).toEqual(['snoozed', 'acked', 'acked']);
  });

  it.each(['sleep', 'notice'])(
    'is won by a %s that comes while a step runs, also after a crash',
    async (kind) => {
      const [gate, winners] = [deferred(), []];
      const flow = async ({ step, sleep, waitFor }) => {
        const wait = kind === 'sleep' ? sleep('z', 200) : waitFor('z', { timeout: '1 day' });
        winners.push(
          await Promise.race([
            step('slow', () => gate.promise.then(() => 'step')),
            wait.then(() => 'wait'),
          ]),
        );
        if (winners.length === 1) await new Promise(() => {});
      };
      const fleet = await start(flow);
      await fleet.tester.advance(100, HELD);
      if (kind === 'notice') await fleet.pitstop.notify('a', 'z');
      await fleet.tester.advance(kind === 'sleep' ? 100 : 1_000, HELD);
      expect(winners).toEqual(['wait']);
      gate.resolve();
      await fleet.tester.advance(0, HELD);
      await fleet.join([stepsHandler(flow)]);
      crash(fleet);
      expect(outcomes(await fleet.tester.advance('1h')).at(-1)).toBe('acked');
      expect(winners).toEqual(['wait', 'wait']);
    },
  );
});

describe('the end of a call at a wait', () => {
  async function intercepted(handle, options = {}) {
    const seen = [];
    const note = (name) => () => void seen.push(name);
    const interceptor = {
      intercept: (_, next) =>
        next.handle().pipe(
          tap(note('tap')),
          map(note('map')),
          catchError(() => of(seen.push('error'))),
          finalize(note('finalize')),
        ),
    };
    @Catch()
    class Filter {
      catch = note('filter');
    }
    @Injectable()
    class Flow {
      @OnDeferredMessage('flow', { steps: true, ...options })
      @UseInterceptors(interceptor)
      @UseFilters(new Filter())
      async run(_, context) {
        try {
          await handle(context, seen);
        } finally {
          seen.push('finally');
        }
      }
    }
    const app = await bootFake({ providers: [Flow] });
    await app.pitstop.store({}, FLOW);
    return { ...app, seen };
  }

  it.each<[string, (context) => unknown]>([
    ['sleep', ({ sleep }) => sleep('z', '1h')],
    [
      'retry delay',
      ({ step }) => step('s', ({ attempt }) => attempt > 1 || fail(), { retry: { delay: '1h' } }),
    ],
  ])('runs only `finalize` of an interceptor, for a %s', async (_, handle) => {
    const { tester, seen } = await intercepted(handle);
    expect([outcomes(await tester.advance(0)), seen]).toEqual([['snoozed'], ['finalize']]);
    expect(offsets(await tester.advance('1 day'))).toHaveLength(1);
    expect(seen).toEqual(['finalize', 'finally', 'tap', 'map', 'finalize']);
  });

  it('runs `finalize` once a step that has outlasted its call has ended', async () => {
    const gate = deferred();
    const { tester, seen } = await intercepted(({ step }) => step('s', () => gate.promise), {
      timeout: '1s',
      retry: { attempts: 1 },
    });
    await tester.advance('2s', HELD);
    expect(seen).toEqual([]);
    gate.resolve();
    await tester.advance(0);
    expect(seen).toEqual(['finalize']);
  });

  it('runs `finalize` only after the undos', async () => {
    const { pitstop, tester, seen } = await intercepted(async ({ step, sleep }, log) => {
      await step('s', () => 1, { undo: () => setImmediate().then(() => log.push('undo')) });
      await sleep('z', '1h');
    });
    await tester.advance(0);
    await pitstop.cancel('a');
    await tester.advance(0);
    expect(seen).toEqual(['finalize', 'undo', 'finalize']);
  });

  it.each<[string, (context) => unknown]>([
    ['sleep', ({ sleep }) => sleep('z', '1h')],
    ['retry delay', ({ step }) => step('s', fail, { retry: {} })],
  ])(
    'makes the message dead if a %s begins in a transaction, which rolls back',
    async (_, handle) => {
      let session;
      const storage = Object.assign(new MemoryStorage(), { currentSession: () => session });
      const flow = stepsHandler(async (context) => {
        session = {};
        await Promise.resolve(handle(context)).finally(() => (session = undefined));
      });
      const { pitstop, tester } = await bootFake({ storage, providers: [flow] });
      await pitstop.store({}, FLOW);
      expect(await tester.advance(0)).toMatchObject([
        {
          outcome: 'dead',
          error: { message: expect.stringMatching(/inside a transaction.*inside each step/) },
        },
      ]);
      expect(session).toBeUndefined();
    },
  );
});
