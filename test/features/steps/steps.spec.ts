import { setImmediate } from 'node:timers/promises';
import { defineTopic, UnrecoverableError } from '../../../src/index.js';
import { MemoryStorage } from '../../../src/storage/memory/memory.storage.js';
import {
  all,
  at,
  batchHandler,
  boot,
  bootFake,
  DAY,
  deferred,
  handler,
  HELD,
  HOUR,
  MINUTE,
  offsets,
  outcomes,
  times,
} from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { idsOf, stepsHandler } from '../support.js';
import { fail, FLOW, resultOf, start } from './support.js';

for (const backend of backends) {
  backend.describe(`steps on ${backend.name}`, () => {
    it('run once each, through a retry, a notice and a sleep, and show in get', async () => {
      const ran = [];
      const value = { on: new Date(5), bytes: Buffer.from('a'), $big: 1n, 'a.b': [null] };
      const { pitstop, tester, logs } = await start(
        async ({ step, sleep, waitFor, progress }) => {
          const first = await step('one', () => ran.push('one') && value);
          await step('two', ({ deliveryKey }) =>
            ran.push(deliveryKey) === 2 ? fail() : undefined,
          );
          void progress({ done: 2 });
          try {
            const notice = await waitFor('decision', {
              notices: ['paid', 'left'],
              timeout: '3 days',
            });
            await sleep('a week', '7 days');
            return { first, notice };
          } finally {
            ran.push('finally');
          }
        },
        { backend },
      );
      expect(outcomes(await tester.advance('1 day'))).toEqual(['nacked', 'snoozed']);
      expect(await pitstop.get('a')).toMatchObject({
        ...{
          state: 'scheduled',
          attempts: 0,
          lastError: null,
          blockedBy: null,
          progress: { done: 2 },
        },
        steps: [
          { name: 'one', result: value, at: at(0) },
          { name: 'two', result: undefined, at: at(10_000) },
        ],
        waitingFor: { kind: 'waitFor', name: 'decision', until: at(3 * DAY + 10_000) },
      });
      expect((await pitstop.stats()).topics).toMatchObject([
        { scheduled: 1, overdue: 0, running: 0 },
      ]);
      expect(await pitstop.notify('a', 'other')).toBe(true);
      expect(await tester.advance(0)).toEqual([]);
      await pitstop.notify('a', 'paid', value);
      expect(offsets(await tester.advance('3 weeks'))).toEqual([DAY, 8 * DAY]);
      expect(await resultOf(pitstop)).toEqual({ first: value, notice: { name: 'paid', value } });
      expect(ran).toEqual(['one', ran[1], ran[1], 'finally']);
      expect(await pitstop.notify('a', 'paid')).toBe(false);
      expect(logs).toHaveLength(1);
    });

    it('return the outcomes of children in order, and the parent is called twice', async () => {
      const others = [
        handler('page', ({ id, n }) =>
          n === 1 ? Promise.reject(new UnrecoverableError('Gone')) : { id, n },
        ),
        stepsHandler(
          ({ children }) => children('inner', [{ topic: 'page', message: { n: 9 } }]),
          {},
          'nested',
        ),
      ];
      const entries = [
        { topic: 'page', message: { id: 'x', n: 0 }, in: '1 day', key: 'k' },
        { topic: 'page', message: { id: 'x', n: 1 }, priority: 'high' },
        { topic: 'page', message: {}, at: at(-HOUR), expiresAfter: '1m' },
        { topic: 'page', message: {}, in: '1 year' },
        { topic: 'nested', message: {} },
      ];
      const { pitstop, tester } = await start(({ children }) => children('pages', entries), {
        backend,
        others,
      });
      const happened = await tester.advance('1h');
      const { waitingFor } = await pitstop.get('a');
      expect(waitingFor).toMatchObject({ kind: 'children', count: 5, acked: 1, failed: 2 });
      expect(await pitstop.get(`${waitingFor.idPrefix}3`)).toMatchObject({ parentId: 'a' });
      await pitstop.remove(`${waitingFor.idPrefix}3`);
      happened.push(...(await tester.advance('2 days')));
      expect(offsets(happened.filter(({ id }) => id === 'a'))).toEqual([0, DAY]);
      expect(await resultOf(pitstop)).toEqual([
        { outcome: 'acked', result: { id: 'x', n: 0 } },
        { outcome: 'dead', error: { message: 'Gone' } },
        { outcome: 'expired', error: { message: 'The child expired.' } },
        { outcome: 'removed', error: { message: 'The child was removed.' } },
        { outcome: 'acked', result: [{ outcome: 'acked', result: { n: 9 } }] },
      ]);
      // The dead child outlives its parent, and can still be tried again.
      expect(await pitstop.retryDead()).toBe(1);
      expect(outcomes(await tester.advance(0))).toEqual(['dead']);
    });

    it('have their children deleted by a remove, a replace and a removeMany of the parent', async () => {
      const others = [
        stepsHandler(
          ({ children }) => children('inner', [{ topic: 'none', message: {} }]),
          {},
          'nested',
        ),
      ];
      const entries = [
        { topic: 'nested', message: {} },
        { topic: 'none', message: {}, in: '1 year' },
      ];
      const { pitstop, tester } = await start(({ children }) => children('all', entries), {
        backend,
        others,
      });
      for (const [end, left] of [
        [() => pitstop.remove('a'), []],
        [() => pitstop.store({}, { ...FLOW, in: '1h' }), [{ id: 'a' }]],
        [() => pitstop.removeMany({ topic: 'flow' }), []],
      ] as any) {
        await pitstop.store({}, FLOW);
        await tester.advance(0);
        expect((await pitstop.list()).items).toHaveLength(4);
        await end();
        expect((await pitstop.list()).items).toMatchObject(left);
      }
    });
  });
}

describe('a wait', () => {
  const twice = async ({ waitFor }) =>
    [
      await waitFor('first', { notices: ['n'], timeout: '1h' }),
      await waitFor('second', { notices: ['n'], timeout: '1h' }),
    ].map((notice) => notice?.value ?? null);

  it('receives notices in order, including those sent before it began, and each id only once', async () => {
    const { pitstop, tester } = await start(twice, { store: { in: '1s' } });
    await Promise.all([
      pitstop.notify('a', 'n', 1, { id: 7 }),
      pitstop.notify('a', 'n', 2, { id: '7' }),
      pitstop.notify('a', 'n', 3),
      pitstop.notify('a', 'n', 4),
    ]);
    expect(outcomes(await tester.advance('1s'))).toEqual(['acked']);
    expect(await resultOf(pitstop)).toEqual([1, 3]);
  });

  it.each([
    ['59m', ['in time', null]],
    ['61m', [null, 'in time']],
  ])(
    'compares its timeout with when a notice came (after %s), however late the handler runs',
    async (after, result) => {
      const { pitstop, tester } = await start(twice);
      await tester.advance(0);
      tester.skip(after);
      await pitstop.notify('a', 'n', 'in time');
      tester.skip('1 day');
      await tester.advance('1 day');
      expect(await resultOf(pitstop)).toEqual(result);
    },
  );

  it('is found without scanning the whole journal, in a loop of hundreds of waits', async () => {
    const storage = new MemoryStorage();
    const flow = stepsHandler(async ({ sleep, waitFor }) => {
      for (let n = 0; n < 200; n++) {
        await sleep(`sleep ${n}`, 0);
        await waitFor(`wait ${n}`, { timeout: 0 });
      }
      await sleep('last', '1h');
    });
    const { pitstop, tester } = await bootFake({ storage, providers: [flow] });
    await pitstop.store({}, FLOW);
    await tester.advance(0);

    let reads = 0;
    const counted = (record) => ({
      ...record,
      journal: record.journal?.map(
        (entry) => new Proxy(entry, { get: (own, key) => (reads++, own[key]) }),
      ),
    });
    const [get, claim] = [storage.get.bind(storage), storage.claim.bind(storage)];
    storage.get = async (id) => counted(await get(id));
    storage.claim = async (wanted) => (await claim(wanted)).map(counted);
    expect((await pitstop.get('a')).timeline).toHaveLength(401);
    expect(await tester.advance('1h')).toMatchObject([{ outcome: 'acked' }]);
    expect(reads / 801).toBeLessThan(100);
  });

  it('sees a notice that came while its call ran', async () => {
    const { pitstop, tester } = await start(async (context) => {
      await context.step('send', () => pitstop.notify('a', 'n', 'raced'));
      return twice(context);
    });
    await tester.advance('1h');
    expect(await resultOf(pitstop)).toEqual(['raced', null]);
  });

  it('is ended by runNow, one at a time, and keeps the due time and the delivery key', async () => {
    const { pitstop, tester, events } = await start(async ({ sleep, waitFor }) => {
      await sleep('long', { until: at(100 * DAY) });
      return waitFor('n', { timeout: '1 year' });
    });
    const started = all(events, 'started');
    for (let turn = 0; turn < 2; turn++) {
      expect(outcomes(await tester.advance('1h'))).toEqual(['snoozed']);
      expect(await pitstop.runNow('a')).toBe(true);
    }
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
    expect(started).toEqual(times(3, () => ({ ...started[0], lateness: 0 })));
  });

  it('counts from the first call that reached it, even if a concurrent step fails', async () => {
    let calls = 0;
    const { tester } = await start(({ sleep, step }) =>
      Promise.all([
        sleep('hour', '1h'),
        step('s', () => setImmediate().then(() => (calls++ ? 1 : fail()))),
      ]),
    );
    expect(offsets(await tester.advance('1 day'))).toEqual([0, 10_000, HOUR]);
  });

  it('wakes inside its window, does not expire, and receives a notice that was sent during a pause', async () => {
    const store = { window: { from: '00:00', to: '01:00' }, timeZone: 'UTC', expiresAfter: '1m' };
    const { pitstop, tester } = await start(
      async ({ sleep, waitFor }) => {
        await sleep('s', '2h');
        await waitFor('n', { timeout: '1 year' });
      },
      { store },
    );
    expect(offsets(await tester.advance('2 days'))).toEqual([0, DAY]);
    await pitstop.pause({ id: 'a' });
    await pitstop.notify('a', 'n');
    expect(await tester.advance('1 day')).toEqual([]);
    await pitstop.resume({ id: 'a' });
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
  });
});

describe('a message with steps', () => {
  it('has its attempts reset by each step, and continues after the last one when retried from dead', async () => {
    const ran = [];
    const failing = { one: 1, two: 1, three: 2 };
    const { pitstop, tester } = await start(async ({ step }) => {
      for (const name in failing)
        await step(name, () => (ran.push(name) && failing[name]-- > 0 ? fail() : 0));
    });
    expect(outcomes(await tester.advance('1h'))).toEqual(['nacked', 'nacked', 'nacked', 'dead']);
    await pitstop.retryDead();
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
    expect(ran.join()).toBe('one,one,two,two,three,three,three');
  });

  it('survives a deploy that adds, drops and reorders its steps', async () => {
    const ran = [];
    const flow =
      (before, after) =>
      async ({ step, sleep }) => {
        const run = (names) =>
          Promise.all([...names].map((name) => step(name, () => ran.push(name))));
        const first = await run(before);
        await sleep('night', '8h');
        return [...first, ...(await run(after))];
      };
    const { tester, join, close } = await start(flow('abc', 'z'));
    await tester.advance('1h');
    await close();
    const { pitstop } = await join([stepsHandler(flow('cd', 'ae'))]);
    expect(offsets(await tester.advance('1 day'))).toEqual([8 * HOUR]);
    expect([ran.join(''), await resultOf(pitstop)]).toEqual(['abcde', [3, 4, 1, 5]]);
  });

  it('is left alone by ifExists: keep once begun, while a replace restarts it and ignores the old run', async () => {
    const [gate, ran] = [deferred(), []];
    const { pitstop, tester } = await start(async ({ step, waitFor }, { n = 0 }) => {
      await step('slow', () => gate.promise.then(() => n));
      ran.push(n);
      await waitFor('n', { timeout: '1 day' });
    });
    await tester.advance(0, HELD);
    await pitstop.notify('a', 'n');
    expect((await pitstop.store({ n: 1 }, { ...FLOW, ifExists: 'keep' })).kept).toBe(true);
    await pitstop.store({ n: 2 }, FLOW);
    expect(await pitstop.get('a')).toMatchObject({ steps: [], timeline: [] });
    gate.resolve();
    await tester.advance('1h');
    expect(ran).toEqual([2]);
    expect(await pitstop.get('a')).toMatchObject({
      steps: [{ result: 2 }],
      waitingFor: { name: 'n' },
    });
  });

  it.each([
    ['succeeds', () => setImmediate(), 'acked'],
    ['fails later', () => setImmediate().then(fail), 'nacked'],
    ['fails at once', fail, 'nacked'],
  ])('waits for a step that was not awaited, and that %s', async (_, work, outcome) => {
    let ended = false;
    const { tester } = await start(async ({ step }) => {
      void step('forgotten', () => work().finally(() => (ended = true)));
      await step('other', () => 1);
    });
    expect([outcomes(await tester.advance(0)), ended]).toEqual([[outcome], true]);
  });

  it('may catch the failure of a step', async () => {
    const { tester } = await start(({ step }) => step('s', fail).catch(() => 'fine'));
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
  });

  it('rejects and logs a step that is called after its handler has returned', async () => {
    let late;
    const { tester, logs } = await start(({ step }) => void (late = step));
    await tester.advance(0);
    await expect(late('late', () => 1)).rejects.toThrow(/after its handler had ended/);
    expect(logs).toEqual([expect.stringContaining("The step 'late'".replaceAll("'", '"'))]);
  });

  it.each([
    ['starts no step if another worker has the lease', true, [], 'leaseLost'],
    ['continues if no other worker has claimed it', false, ['second'], 'acked'],
  ])('after a freeze past its lease, %s', async (_, isTaken, wanted, outcome) => {
    const [storage, frozen, thawed, ran] = [new MemoryStorage(), deferred(), deferred(), []];
    const flow = stepsHandler(async ({ step }) => {
      await step('first', () => 1);
      frozen.resolve();
      await thawed.promise;
      await step('second', () => ran.push('second'));
    });
    const { pitstop, tester } = await bootFake({ storage, providers: [flow] });
    await Promise.all([frozen.promise, pitstop.store({}, FLOW)]);
    tester.skip('20m');
    const now = +tester.now;
    const quotas = [{ topic: 'flow', slots: 1, ahead: 0 }];
    if (isTaken) await storage.claim({ quotas, token: 'other', now, leaseEnd: now + HOUR });
    thawed.resolve();
    expect(await tester.advance(0)).toMatchObject([{ outcome }]);
    expect(ran).toEqual(wanted);
  });

  it('records nothing of a step that outlasts its call', async () => {
    const gate = deferred();
    const { pitstop, tester } = await start(({ step }) => step('slow', () => gate.promise), {
      own: { timeout: '1m' },
    });
    expect(outcomes(await tester.advance('61s', HELD))).toEqual(['nacked']);
    gate.resolve();
    await tester.advance(0);
    expect((await pitstop.get('a')).steps).toEqual([]);
  });

  it('detects a child that was deleted without a report, and an orphan never runs', async () => {
    const others = [handler('page', () => {})];
    const { pitstop, tester, storage } = await start(
      ({ children }) => children('c', [{ topic: 'page', message: {}, in: '1 day' }]),
      { others },
    );
    await pitstop.store({}, { ...FLOW, id: 'b' });
    await tester.advance('1h');
    await storage.remove([`${(await pitstop.get('a')).waitingFor.idPrefix}0`, 'b']);
    expect(idsOf(await tester.advance('2 days'))).toEqual(['a']);
    expect(await resultOf(pitstop)).toMatchObject([{ outcome: 'removed' }]);
    expect((await pitstop.list()).items).toEqual([]);
  });

  it('waits for a thousand children of a batch handler', async () => {
    const others = [batchHandler('page', () => {})];
    const { pitstop, tester } = await start(
      async ({ children }) => {
        await children('none', []);
        return (
          await children(
            'c',
            times(1_000, () => ({ topic: 'page', message: {}, in: '1s' })),
          )
        ).length;
      },
      { others },
    );
    expect(outcomes((await tester.advance(MINUTE)).filter(({ id }) => id === 'a'))).toEqual([
      'snoozed',
      'acked',
    ]);
    expect(await resultOf(pitstop)).toBe(1_000);
  });
});

describe('misuse', () => {
  const large = () => 'x'.repeat(60_000);
  const pages = (count, own = {}) => times(count, () => ({ topic: 'large', message: {}, ...own }));

  it.each<[string, (context) => unknown, RegExp]>([
    [
      'a name twice',
      async ({ step, sleep }) => (await step('x', () => 1)) && sleep('x', 1),
      /"x" is used twice/,
    ],
    [
      'a wait inside a step',
      ({ step, sleep }) => step('s', () => setImmediate().then(() => sleep('z', 1))),
      /inside the step "s"/,
    ],
    [
      'two waits at once',
      ({ sleep }) => Promise.all([sleep('a', 1), sleep('b', 1)]),
      /one wait at a time/,
    ],
    [
      'a result that cannot be stored',
      ({ step }) => step('s', () => ({ a: new Set() })),
      /The step "s": `result.a` is of type Set/,
    ],
    ['no function', ({ step }) => step('s'), /needs a function/],
    ['no name', ({ step }) => step(() => 1), /cannot be a name/],
    ['no timeout', ({ waitFor }) => waitFor('n'), /needs a `timeout`/],
    ['a sleep of no length', ({ sleep }) => sleep('s', 'soon'), /The sleep "s": .*soon/],
    [
      'results too large together',
      async ({ step }) => (await step('a', large)) && step('b', large),
      /step "b" does not fit/,
    ],
    [
      '1,001 steps',
      ({ step }) => Promise.all(times(1_001, (n) => step(`${n}`, () => {}))),
      /past the 1,000 steps/,
    ],
    ['1,001 children', ({ children }) => children('c', pages(1_001)), /up to 1,000/],
    [
      'a child with an id',
      ({ children }) => children('c', pages(1, { id: 1 })),
      /^The children "c": Child 0: A child takes no `id`/,
    ],
    [
      'a child that recurs',
      ({ children }) => children('c', pages(1, { every: '1h' })),
      /is a one-off/,
    ],
    [
      "children's results too large together",
      ({ children }) => children('c', pages(2)),
      /children "c" does not fit/,
    ],
  ])('makes the message dead, even if it is caught: %s', async (_, misuse, cause) => {
    const { pitstop, tester } = await start(
      (context) => Promise.resolve(misuse(context)).catch(() => {}),
      {
        options: { maxMessageSize: 100_000 },
        others: [handler('large', large)],
      },
    );
    await tester.advance('1s');
    expect(await pitstop.get('a')).toMatchObject({
      state: 'dead',
      lastError: { message: expect.stringMatching(cause) },
    });
  });

  it('names the child that an asynchronous schema refuses', async () => {
    const validate = async (value) => (value.isBad ? { issues: [{ message: 'Bad' }] } : { value });
    const topic = defineTopic('page', { '~standard': { version: 1, vendor: 'test', validate } });
    const entries = [{}, { isBad: true }].map((message) => ({ topic, message }));
    const { pitstop, tester } = await start(({ children }) => children('c', entries));
    await tester.advance(0);
    expect((await pitstop.get('a')).lastError.message).toMatch(/^The children "c": Child 1: /);
  });

  it('tells a handler without steps what to add', async () => {
    const { pitstop, tester } = await bootFake({
      providers: [handler('default', (_, { step }) => step('s', () => 1))],
    });
    await pitstop.store({}, {});
    expect(await tester.advance(0)).toMatchObject([
      { outcome: 'dead', error: { message: expect.stringContaining('Add { steps: true }') } },
    ]);
  });

  it.each([{ key: 'k' }, { every: '1h' }])(
    'refuses a message with %j, and a notice to such a message',
    async (store) => {
      const { pitstop, tester } = await bootFake({ providers: [stepsHandler(() => {})] });
      const options = { id: 'a', topic: 'flow', ...store };
      const refusal = { code: 'PITSTOP_INVALID', message: expect.stringContaining('with no key') };
      await expect(pitstop.store({}, options)).rejects.toMatchObject(refusal);
      await expect(pitstop.storeMany([{ message: {}, ...options }])).rejects.toMatchObject(refusal);
      expect(await pitstop.get('a')).toBeNull();

      // A process with no handler for the topic does not know that it has steps.
      await (await boot({ tester })).pitstop.store({}, options);
      await expect(pitstop.notify('a', 'n')).rejects.toThrow(/takes no notice/);
      expect(await tester.advance('1h')).toMatchObject([
        {
          outcome: 'dead',
          error: { message: expect.stringContaining('only one-offs with no key') },
        },
      ]);
    },
  );

  it('refuses a notice past the limits, and keeps the others', async () => {
    const { pitstop } = await start(() => {}, {
      options: { maxMessageSize: 200_000 },
      store: { in: '1h' },
    });
    await pitstop.notify('a', 'n', large());
    await expect(pitstop.notify('a', 'n', 'x'.repeat(150_000))).rejects.toThrow(/does not fit/);
    await expect(pitstop.notify('a', 'n', () => {})).rejects.toThrow(/`value` is a function/);
    await Promise.all(times(999, () => pitstop.notify('a', 'n')));
    await expect(pitstop.notify('a', 'n')).rejects.toThrow(/1,000 notices/);
    expect((await pitstop.get('a')).timeline).toHaveLength(1_000);
  });

  it.each([
    [[stepsHandler(() => {}, { transactional: true })], /cannot be transactional/],
    [[stepsHandler(() => {}, { cron: '0 9 * * *' })], /cannot have a schedule/],
    [[batchHandler('flow', () => {}, { steps: true })], /cannot take batches/],
    [[stepsHandler(() => {}), handler('*', () => {})], /has steps, so it must be the only handler/],
  ])('is refused at boot: %#', async (providers, error) => {
    await expect(bootFake({ providers })).rejects.toThrow(error);
  });
});
