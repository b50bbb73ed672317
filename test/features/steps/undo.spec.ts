// The option `undo` of a step, and `cancel`.
import { UnrecoverableError } from '../../../src/index.js';
import { Format } from '../../../src/storage/formats.js';
import { MemoryStorage } from '../../../src/storage/memory/memory.storage.js';
import { aborted, all, bootFake, deferred, handler, HELD, outcomes } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { crash, delayAnswer, stepsHandler } from '../support.js';
import { effects, fail, FLOW, resultOf, start } from './support.js';

const never = () => new Promise(() => {});
const giveUp = () => Promise.reject(new UnrecoverableError('The parcel is lost'));

/** A handler with two steps that have undos, and then `rest`. `failures` counts by name. */
function saga(rest, failures = {}) {
  const { log, work } = effects();
  const flow = async (context) => {
    for (const name of ['charge', 'reserve']) {
      await context.step(name, work(name), { undo: work(`-${name}`, failures[name]) });
    }
    await rest(context, work);
  };
  return { log, flow };
}
const waiting = ({ waitFor }) => waitFor('delivered', { timeout: '1 year' });
const UNDONE = ['charge', 'reserve', '-reserve', '-charge'];
const lastErrorOf = async (pitstop) => (await pitstop.get('a')).lastError.message;

for (const backend of backends) {
  backend.describe(`undos on ${backend.name}`, () => {
    it('run latest first before a death, after which the message never goes forward', async () => {
      const { log, flow } = saga(giveUp, { reserve: 1 });
      const { pitstop, tester, events } = await start(flow, { backend });
      const deaths = all(events, 'dead');
      await tester.advance('1s');
      expect(await pitstop.get('a')).toMatchObject({ state: 'scheduled', undoing: true });
      await expect(pitstop.store({}, FLOW)).rejects.toMatchObject({ code: 'PITSTOP_UNDOING' });
      expect(deaths).toEqual([]);

      await tester.advance('1h');
      expect(log).toEqual(['charge', 'reserve', '-reserve', '-reserve', '-charge']);
      expect(deaths.map(({ error }) => error.constructor)).toEqual([UnrecoverableError]);
      const { lastError, timeline } = await pitstop.get('a');
      expect(lastError).toMatchObject({
        message: 'The parcel is lost',
        stack: expect.stringContaining('undo.spec'),
      });
      expect(timeline.slice(2)).toMatchObject([
        { kind: 'undoing', error: { message: 'The parcel is lost' } },
        { kind: 'failure', name: 'reserve', isUndo: true },
        { kind: 'undo', name: 'reserve' },
        { kind: 'undo', name: 'charge' },
      ]);
      await pitstop.retryDead();
      expect([outcomes(await tester.advance(0)), log.length]).toEqual([['dead'], 5]);
      await pitstop.store({}, FLOW);
      await tester.advance('1h');
      expect(log.slice(5)).toEqual(UNDONE);
    });

    it('run after a cancel, which first cancels the children and waits for them', async () => {
      const entries = ['done', 'plain', 'nested'].map((topic) => ({
        topic,
        message: {},
        in: topic === 'plain' ? '1 year' : 0,
      }));
      const { log, flow } = saga(({ children }) => children('c', entries));
      const undoable = (name, failures, rest) =>
        stepsHandler(
          async (context) => {
            const undo = () => (log.push(`-${name}`) < failures ? fail() : 0);
            await context.step('s', () => 1, { undo });
            await rest(context);
          },
          {},
          name,
        );
      const others = [
        undoable('done', 0, () => {}),
        undoable('nested', 4, waiting),
        handler('plain', () => log.push('plain')),
      ];
      const { pitstop, tester } = await start(flow, { backend, others });
      await tester.advance('1m');
      expect(await pitstop.cancel('a')).toBe(true);
      expect(await pitstop.cancel('a')).toBe(true);
      expect((await tester.advance('1m')).at(-1)).toMatchObject({ id: 'a', outcome: 'cancelled' });
      expect(log).toEqual(['charge', 'reserve', '-nested', '-nested', '-reserve', '-charge']);
      expect((await pitstop.list()).items).toEqual([]);
      const [row, ofChild] = (await pitstop.history({ outcome: 'cancelled' })).items;
      expect(row.timeline.map(({ kind }) => kind).slice(2)).toEqual([
        'children',
        'cancel',
        'undo',
        'undo',
      ]);
      expect(ofChild).toMatchObject({ topic: 'nested', parentId: 'a' });
      expect(await pitstop.cancel('a')).toBe(false);
    });
  });
}

describe('an undo', () => {
  it('gets the stored result, and a delivery key of its own that stays the same', async () => {
    const [keys, results] = [[], []];
    const undo = (result, { deliveryKey, attempt }) => {
      keys.push(deliveryKey);
      results.push(result);
      return attempt > 1 || fail();
    };
    const { tester } = await start(async ({ step }) => {
      await step('s', ({ deliveryKey }) => keys.push(deliveryKey) && { on: new Date(5) }, { undo });
      await giveUp();
    });
    await tester.advance('1h');
    expect([new Set(keys).size, keys[1] === keys[2]]).toEqual([2, true]);
    expect(results).toEqual([{ on: new Date(5) }, { on: new Date(5) }]);
  });

  it.each<[string, (context, work) => unknown]>([
    ['throws until no attempt is left', fail],
    ['times out until no attempt is left', never],
    ['throws a final failure', ({ step }) => step('ship', fail, { retry: { attempts: 2 } })],
    ['misuses a step', ({ step }) => step('charge', () => 1)],
  ])('runs if the handler %s', async (_, rest) => {
    const { log, flow } = saga(rest);
    const { pitstop, tester } = await start(flow, { own: { timeout: '1s' } });
    await tester.advance('1m', HELD);
    expect([log, (await pitstop.get('a')).state]).toEqual([UNDONE, 'dead']);
  });

  it('runs if the message has crashed its processes until no attempt is left', async () => {
    const { log, flow } = saga(never);
    const fleet = await start(flow, { own: { lockTime: '1s' } });
    let app = fleet;
    for (let round = 0; round < 2; round++) {
      await fleet.tester.advance('2s', HELD);
      const next = await fleet.join([stepsHandler(flow, { lockTime: '1s' })]);
      crash(app);
      app = next;
    }
    await fleet.tester.advance('1m', HELD);
    expect([log, await lastErrorOf(app.pitstop)]).toEqual([
      UNDONE,
      expect.stringMatching(/No attempt is left/),
    ]);
  });

  it.each(['retryDead', 'cancel'])(
    'that fails for good stops no other, and %s runs only it',
    async (call) => {
      const { log, flow } = saga(waiting, { reserve: 2 });
      const { pitstop, tester } = await start(flow);
      await tester.advance(0);
      await pitstop.cancel('a');
      await tester.advance('1h');
      expect(log.slice(2)).toEqual(['-reserve', '-reserve', '-charge']);
      expect(await lastErrorOf(pitstop)).toMatch(
        /"reserve" is not undone.*-reserve failed.*cancelled/,
      );
      await (call === 'cancel' ? pitstop.cancel('a') : pitstop.retryDead());
      expect(outcomes(await tester.advance('1h'))).toEqual(['cancelled']);
      const { timeline } = (await pitstop.history()).items[0];
      expect(timeline.findLast(({ kind }) => kind === 'failure').isForgotten).toBe(true);
      expect(log.slice(5)).toEqual(['-reserve']);
    },
  );

  it.each<[string, (context) => unknown, RegExp]>([
    ['hangs', never, /past its timeout/],
    ['waits', ({ sleep }) => sleep('z', 1), /inside the undo of the step "bad".*SnoozeError/],
    ['runs a step', ({ step }) => step('z', () => 1), /inside the undo of the step "bad"/],
  ])('that %s is given up, and the others run', async (_, misbehave, cause) => {
    const { log, flow } = saga(async (context) => {
      await context.step('bad', () => 1, { undo: () => misbehave(context) });
      await giveUp();
    });
    const { pitstop, tester } = await start(flow, { own: { timeout: '1s' } });
    await tester.advance('1m', HELD);
    expect(log).toEqual(UNDONE);
    expect(await lastErrorOf(pitstop)).toMatch(/"bad" is not undone/);
    expect(await lastErrorOf(pitstop)).toMatch(cause);
  });

  it('is not run for a step whose last try timed out, which the error names', async () => {
    const { log, flow } = saga(({ step }, work) =>
      step('ship', never, { timeout: '1s', retry: { attempts: 1 }, undo: work('-ship') }),
    );
    const { pitstop, tester } = await start(flow);
    await tester.advance('1m', HELD);
    await pitstop.cancel('a');
    await tester.advance('1m');
    expect([log, await lastErrorOf(pitstop)]).toEqual([
      UNDONE,
      expect.stringMatching(/effect of the step "ship" is unknown/),
    ]);
  });

  it('does not keep retryDead from going forward if its step never finished', async () => {
    const { log, work } = effects();
    const { pitstop, tester } = await start(({ step }) =>
      step('s', work('s', 2), { undo: work('-s') }),
    );
    expect(outcomes(await tester.advance('1h'))).toEqual(['nacked', 'dead']);
    expect(await lastErrorOf(pitstop)).toBe('s failed');
    await pitstop.retryDead();
    expect([outcomes(await tester.advance(0)), log]).toEqual([['acked'], ['s', 's', 's']]);
  });

  it('is found in the branch that caught a failure, although the handler threw that failure', async () => {
    const { log, work } = effects();
    const { pitstop, tester } = await start(({ step }) =>
      step('ship', fail).catch(async (error) => {
        await step('voucher', work('voucher'), { undo: work('-voucher') });
        throw error;
      }),
    );
    await tester.advance('1h');
    expect([log, await lastErrorOf(pitstop)]).toEqual([['voucher', '-voucher'], 'No luck']);
  });

  it('is found behind a race that a forgotten failure had won in an earlier call', async () => {
    const { log, work } = effects();
    const { pitstop, tester } = await start(async ({ step, sleep }) => {
      const quote = () => (log.length === 0 ? work('quote', 1)() : never());
      await Promise.race([step('quote', quote, { undo: work('-quote') }), sleep('patience', '1s')]);
      await step('charge', work('charge'), { undo: work('-charge') });
    });
    await tester.advance('15s', HELD);
    await pitstop.cancel('a');
    await tester.advance('1 day', HELD);
    expect(log).toEqual(['quote', 'charge', '-charge']);
  });

  it('that a deploy has added runs, and one that it has dropped is named', async () => {
    const { log, work } = effects();
    const flow = (names) => async (context) => {
      for (const [name, hasUndo] of names) {
        await context.step(name, work(name), hasUndo ? { undo: work(`-${name}`) } : {});
      }
      await waiting(context);
    };
    const { tester, close, join } = await start(
      flow([
        ['added', false],
        ['dropped', true],
      ]),
    );
    await tester.advance(0);
    await close();
    const { pitstop } = await join([
      stepsHandler(
        flow([
          ['added', true],
          ['new', true],
        ]),
      ),
    ]);
    await pitstop.cancel('a');
    await tester.advance('1h');
    expect(log).toEqual(['added', 'dropped', '-added']);
    expect(await lastErrorOf(pitstop)).toMatch(
      /"dropped" is not undone.*did not reach.*stopped at the step "new"/,
    );
  });

  it('is not run because the loser of a race fails after the handler has returned', async () => {
    const gate = deferred();
    const { log, flow } = saga(({ step }) =>
      Promise.any([
        step('mail', () => 1),
        step('sms', () => gate.promise.then(fail), { retry: { attempts: 1 } }),
        step('push', () => gate.promise.then(fail)),
      ]),
    );
    const { tester } = await start(flow);
    await tester.advance(0, HELD);
    gate.resolve();
    expect([outcomes(await tester.advance('1h')), log]).toEqual([['acked'], ['charge', 'reserve']]);
  });

  it('runs although the call that collects it fails once', async () => {
    const { log, flow } = saga(giveUp);
    let calls = 0;
    const { tester } = await start((context) => (++calls === 2 ? fail() : flow(context)));
    expect([outcomes(await tester.advance('1h')), log]).toEqual([
      ['nacked', 'nacked', 'dead'],
      UNDONE,
    ]);
  });

  it('is not run for a timeout that the handler has caught, but a warning names the step', async () => {
    const { tester, logs } = await start(({ step }) =>
      step('visa', never, { timeout: '1s', undo: fail }).catch(() => step('other', () => 1)),
    );
    expect(outcomes(await tester.advance('1m', HELD))).toEqual(['acked']);
    expect(logs).toEqual([expect.stringMatching(/"a" .* its step "visa" is unknown/)]);
  });

  it('is not run by a remove or a replace, or after an ack', async () => {
    const { log, flow } = saga(waiting);
    const { pitstop, tester } = await start(flow);
    for (const end of [
      () => pitstop.remove('a'),
      () => pitstop.notify('a', 'delivered'),
      () => {},
    ]) {
      await tester.advance(0);
      await end();
      await tester.advance(0);
      await pitstop.store({}, FLOW);
    }
    await tester.advance(0);
    expect(log.join()).toBe(Array(4).fill('charge,reserve').join());
  });
});

describe('cancel', () => {
  it.each(['this', 'another'])(
    'from %s process aborts the running step, and records its result',
    async (from) => {
      const { log, flow } = saga(async ({ step }, work) => {
        await step('ship', ({ signal }) => aborted(signal).then(({ code }) => code), {
          undo: (code) => log.push(code),
        });
        await step('next', work('next'));
      });
      const fleet = await start(flow);
      await fleet.tester.advance(0, HELD);
      await (from === 'this' ? fleet : await fleet.join([])).pitstop.cancel('a');
      const happened = await fleet.tester.advance(from === 'this' ? 0 : '1s', HELD);
      expect(outcomes(happened)).toEqual(['cancelled']);
      expect(log).toEqual(['charge', 'reserve', 'PITSTOP_CANCELLED', '-reserve', '-charge']);
    },
  );

  it.each<[string, () => unknown]>([
    ['returns', () => {}],
    ['throws', fail],
    ['dies', giveUp],
  ])('is not missed by a handler in another process that then %s', async (_, end) => {
    const gate = deferred();
    const { log, flow } = saga(() => gate.promise.then(end));
    const fleet = await start(flow);
    await fleet.tester.advance(0, HELD);
    expect(await (await fleet.join([])).pitstop.cancel('a')).toBe(true);
    gate.resolve();
    expect(outcomes(await fleet.tester.advance(0)).at(-1)).toBe('cancelled');
    expect(log).toEqual(UNDONE);
  });

  it.each(['timed out', 'crashed'])(
    'leaves the message dead if it aborts the try after one that %s',
    async (how) => {
      const ship = ({ signal }) => aborted(signal).then(fail);
      const { log, flow } = saga(({ step }, work) =>
        step('ship', ship, { retry: { attempts: 3 }, timeout: '1m', undo: work('-ship') }),
      );
      const fleet = await start(flow, { own: { timeout: '1h' }, options: { lockTime: '30s' } });
      await fleet.tester.advance(0, HELD);
      const { pitstop } = await fleet.join([stepsHandler(flow, { timeout: '1h' })]);
      if (how === 'crashed') crash(fleet);
      await fleet.tester.advance('80s', HELD);
      await pitstop.cancel('a');
      await fleet.tester.advance('10s', HELD);
      expect([log, await lastErrorOf(pitstop)]).toEqual([
        UNDONE,
        expect.stringMatching(/"ship" is unknown/),
      ]);
    },
  );

  it('leaves the message dead if a crash has cut a step with an undo off', async () => {
    const { log, flow } = saga(({ step }, work) => step('ship', never, { undo: work('-ship') }));
    const fleet = await start(flow);
    await fleet.tester.advance(0, HELD);
    const { pitstop } = await fleet.join([stepsHandler(flow)]);
    crash(fleet);
    await pitstop.cancel('a');
    await fleet.tester.advance('1h');
    expect([log, await lastErrorOf(pitstop)]).toEqual([
      UNDONE,
      expect.stringMatching(/"ship" is unknown/),
    ]);
  });

  it('deletes a dead message, and one that has not begun, whatever its window', async () => {
    const { log, flow } = saga(giveUp);
    const { pitstop, tester } = await start(flow);
    const window = { from: '09:00', to: '10:00' };
    await pitstop.store({}, { ...FLOW, id: 'b', in: '1 year', window, timeZone: 'UTC' });
    await tester.advance('1h');
    await Promise.all([pitstop.cancel('a'), pitstop.cancel('b')]);
    expect([outcomes(await tester.advance(0)), log]).toEqual([['cancelled', 'cancelled'], UNDONE]);
  });

  it('lets an id that has nothing to undo be stored again at once', async () => {
    const { pitstop, tester } = await start(() => 'ran', { store: { in: '1h' } });
    await pitstop.stop();
    await pitstop.cancel('a');
    await pitstop.store({}, { ...FLOW, ifExists: 'keep' });
    await pitstop.start();
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
  });

  it('is not erased by a loop that stores its own id before it learns of the cancel', async () => {
    const gate = deferred();
    const fleet = await start(() => gate.promise.then(() => fleet.pitstop.store({}, FLOW)));
    await fleet.tester.advance(0, HELD);
    await (await fleet.join([])).pitstop.cancel('a');
    gate.resolve();
    expect(outcomes(await fleet.tester.advance(0))).toEqual(['nacked', 'cancelled']);
  });

  it('gives false if the message is acked between its read and its write', async () => {
    const gate = deferred();
    const { log, flow } = saga(() => gate.promise);
    const { pitstop, tester, storage } = await start(flow);
    await tester.advance(0, HELD);
    const read = delayAnswer(storage, 'getBrief');
    const cancelling = pitstop.cancel('a');
    await read.applied;
    gate.resolve();
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
    read.release();
    expect([await cancelling, log]).toEqual([false, ['charge', 'reserve']]);
  });

  it('waits for the resume of a paused message', async () => {
    const { pitstop, tester } = await start(saga(waiting).flow);
    await tester.advance(0);
    await pitstop.pause({ id: 'a' });
    await pitstop.cancel('a');
    expect(await tester.advance('1h')).toEqual([]);
    await pitstop.resume({ id: 'a' });
    expect(outcomes(await tester.advance(0))).toEqual(['cancelled']);
  });

  it('uses no attempt and skips no undo while the children cannot be cancelled', async () => {
    const { log, flow } = saga(({ children }) => children('c', [{ message: {}, in: '1 year' }]));
    const own = { retry: { attempts: 1 } };
    const { pitstop, tester, events, storage } = await start(flow, { own });
    const errors = all(events, 'storageError');
    await tester.advance(0);
    storage.peek = (query) =>
      query.ids?.some((id) => id !== 'a')
        ? fail()
        : MemoryStorage.prototype.peek.call(storage, query);
    await pitstop.cancel('a');
    expect(new Set(outcomes(await tester.advance('10s')))).toEqual(new Set(['snoozed']));
    expect(errors[0].error.message).toContain('No luck');

    delete storage.peek;
    expect(outcomes(await tester.advance('10s')).at(-1)).toBe('cancelled');
    expect([log, (await pitstop.list()).items]).toEqual([UNDONE, []]);
  });

  it("of a child shows as 'removed' to its parent, after the child's undos", async () => {
    const { log, flow } = saga(waiting, { charge: 1 });
    const { pitstop, tester } = await start(
      async ({ children }) => [
        (await children('c', [{ topic: 'child', message: {} }]))[0].outcome,
        log.length,
      ],
      { others: [stepsHandler(flow, {}, 'child')] },
    );
    await tester.advance(0);
    await pitstop.cancel(`${(await pitstop.get('a')).waitingFor.idPrefix}0`);
    await tester.advance('1m');
    expect(await resultOf(pitstop)).toEqual(['removed', 5]);
  });

  it.each([
    { topic: 'plain' },
    { topic: 'plain', key: 'k' },
    { topic: 'unknown', every: '1h' },
    { topic: 'unknown' },
  ])('removes a message with %j', async (options) => {
    const { pitstop } = await bootFake({ providers: [handler('plain', () => {})] });
    await pitstop.store({}, { id: 'a', ...options, ...(!options['every'] && { in: '1h' }) });
    expect([await pitstop.cancel('a'), await pitstop.get('a'), await pitstop.cancel('a')]).toEqual([
      true,
      null,
      false,
    ]);
    await expect(pitstop.cancel('pitstop:limit:plain')).rejects.toThrow(/own records/);
  });

  it('works on a backend that knows only the formats of 0.2.0', async () => {
    const storage = Object.assign(new MemoryStorage(), {
      knowsExtendedJournals: undefined,
      getBrief: undefined,
    });
    const { log, flow } = saga(waiting);
    const { pitstop, tester } = await bootFake({ storage, providers: [stepsHandler(flow)] });
    await pitstop.store({}, FLOW);
    await tester.advance(0);
    await pitstop.stop();
    await pitstop.cancel('a');
    expect((await storage.get('a')).format).toBe(Format.extended);
    await pitstop.start();
    expect([outcomes(await tester.advance(0)), log]).toEqual([['cancelled'], UNDONE]);
  });
});
