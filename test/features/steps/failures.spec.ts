// Crashes and races within one process. The fault harness tests the same between real processes.
import { setImmediate } from 'node:timers/promises';
import { MemoryStorage } from '../../../src/storage/memory/memory.storage.js';
import {
  all,
  bootFake,
  closeApps,
  deferred,
  each,
  handler,
  next,
  times,
} from '../../support/app.js';
import { describeReplicated } from '../../support/mongo.js';
import { describeOn } from '../../support/servers.js';
import { HOMES } from '../homes.js';
import { stepsHandler } from '../support.js';

const FLOW = { topic: 'flow', id: 'a' };
const CALLS = [
  'put',
  'get',
  'getBrief',
  'claim',
  'peek',
  'amend',
  'held',
  'settle',
  'remove',
  'removeMany',
  'mark',
];

/**
 * Runs one flow, and crashes its first process at point number `fatal`. There is one point before
 * and one after each storage call.
 */
async function runThroughCrash(fatal) {
  const storage = new MemoryStorage();
  const [inserted, faults] = [[], []];
  let [moments, result] = [0, undefined];
  const put = storage.put.bind(storage);
  storage.put = async (puts, now) => {
    const results = await put(puts, now);
    inserted.push(
      ...puts.filter((_, n) => results[n].action === 'insert').map(({ record }) => record.id),
    );
    return results;
  };
  const providers = [
    handler('page', ({ n }) => n * 2),
    stepsHandler(async ({ step, sleep, waitFor, children }) => {
      const once = (name, value) =>
        step(name, async () => {
          const { journal = [] } = await storage.get('a');
          if (journal.some((entry) => entry.name === name)) faults.push(`${name} ran again`);
          return value;
        });
      const first = await Promise.all([once('one', 1), once('two', 2)]);
      await sleep('nap', '1h');
      const notice = await waitFor('paid', { timeout: '30 days' });
      const pages = await children(
        'pages',
        times(3, (n) => ({ topic: 'page', message: { n }, in: n })),
      );
      result = [first, notice.value, pages.map((page) => page.result), await once('last', 3)];
    }),
  ];
  const options = { keepHistory: '30 days', retry: { attempts: 2 } };

  const doomed = Object.create(storage);
  const moment = () => {
    if (moments !== fatal && ++moments < fatal) return;
    const { engine, requests } = app.runtime;
    if (!isReplaced && !requests.closed) {
      requests.close();
      engine.settler.add = (delivery, _, __, onEnd) => onEnd(delivery);
      engine.halt();
      engine.runner.abandonAll();
    }
    throw new Error('Crashed');
  };
  let isReplaced = false;
  let app = await bootFake({ storage: doomed, providers, options });
  await app.pitstop.store({}, { ...FLOW, in: 1 });
  for (const name of CALLS) {
    doomed[name] = async (...args) => {
      moment();
      return storage[name](...args).finally(moment);
    };
  }
  for (const act of [
    () => app.tester.advance('1 day'),
    () => app.pitstop.notify('a', 'paid', 'yes', { id: 1 }),
    () => app.tester.advance('1 day'),
  ]) {
    await act().catch((error) => expect([error, moments]).toEqual([error, fatal]));
    if (moments < fatal || isReplaced) continue;
    isReplaced = true;
    app = await bootFake({ storage, providers, options, now: app.tester.now });
    await act();
  }
  const rows = (await app.pitstop.history({ outcome: 'acked' })).items;
  const left = (await storage.list({ limit: 9 }, 0)).length;
  return {
    crashed: isReplaced,
    end: {
      result,
      faults,
      left,
      inserted: inserted.length,
      acked: new Set(rows.map(({ id }) => id)).size,
    },
  };
}

it('reaches the same result after a crash before or after any storage call', async () => {
  let fatal = 0;
  for (let crashed = true, end; crashed; await closeApps()) {
    ({ crashed, end } = await runThroughCrash(++fatal));
    expect([fatal, end]).toEqual([
      fatal,
      { result: [[1, 2], 'yes', [0, 2, 4], 3], faults: [], left: 0, inserted: 4, acked: 4 },
    ]);
  }
  expect(fatal).toBeGreaterThan(60);
});

for (const [name, start] of Object.entries<any>(HOMES)) {
  (name === 'mongo' ? describeReplicated : describeOn(name))(`steps on ${name}`, () => {
    const ids = times(30, (n) => `m${n}`);
    const entries = (own = {}) => ids.map((id) => ({ topic: 'flow', id, message: {}, ...own }));
    const turns = async (count) => {
      while (count-- > 0) await setImmediate();
    };

    it('lose no notice that races the start of a wait, or its timeout', async () => {
      const results = new Map();
      const sent = new Map();
      const providers = [
        stepsHandler(async ({ id, step, waitFor }) => {
          await step(
            'ask',
            () =>
              void sent.set(
                id,
                turns(Number(id.slice(1))).then(() => other.pitstop.notify(id, 'n', id)),
              ),
          );
          const brief = await waitFor('brief', {
            notices: ['n'],
            timeout: Number(id.slice(1)) % 2 ? '1h' : 20,
          });
          results.set(
            id,
            (brief ?? (await waitFor('patient', { notices: ['n'], timeout: '1h' }))).value,
          );
        }),
      ];
      const app = await start({ providers });
      const other = await app.another();
      await Promise.all([each(app.events, 'acked', ids), app.pitstop.storeMany(entries())]);
      expect(await Promise.all(sent.values())).toEqual(ids.map(() => true));
      expect(ids.map((id) => results.get(id))).toEqual(ids);
    });

    it('leave no child when a remove or a replace races `children`', async () => {
      const ends = [];
      const never = { topic: 'none', message: {} };
      const providers = [
        stepsHandler(async ({ id, step, children }) => {
          const n = Number(id.slice(1));
          const end = () =>
            n % 2 ? other.pitstop.remove(id) : other.pitstop.store({}, { ...FLOW, id, in: '1h' });
          await step('ask', () => {
            if (ends.push(turns(n * n * 3).then(end)) === ids.length) asked.resolve();
          });
          await children('c', [never, never]);
        }),
      ];
      const asked = deferred();
      const app = await start({ providers, options: { concurrency: 30, drainTime: '30s' } });
      const other = await app.another();
      await Promise.all([asked.promise, app.pitstop.storeMany(entries())]);
      await Promise.all(ends);
      await app.pitstop.stop();
      expect((await app.pitstop.stats()).topics).toMatchObject([{ topic: 'flow', scheduled: 15 }]);
    });

    it('wake a parent whose children end in two processes as its wait begins', async () => {
      const sums = [];
      const child = () => [handler('page', ({ n }) => n)];
      const flow = stepsHandler(async ({ children }) => {
        const ends = await children(
          'c',
          times(5, (n) => ({ topic: 'page', message: { n } })),
        );
        sums.push(ends.map(({ result }) => result).join(''));
      });
      const app = await start({ providers: [flow, ...child()] });
      await app.another({ providers: child() });
      await Promise.all([each(app.events, 'acked', ids), app.pitstop.storeMany(entries())]);
      expect(sums).toEqual(ids.map(() => '01234'));
    });

    it('record no step of a worker whose lease another worker has claimed', async () => {
      const [started, late] = [deferred(), deferred()];
      const flow = (work) => [
        stepsHandler(async ({ step, sleep }) => [await step('s', work), await sleep('z', '1h')]),
      ];
      const old = await start({ providers: flow(() => (started.resolve(), late.promise)) });
      await Promise.all([started.promise, old.pitstop.store({}, FLOW)]);
      old.runtime.engine.halt();
      // As if its lease had run out while it was frozen.
      const { storage } = old.runtime.requests;
      const record = await storage.get('a');
      await storage.move(record, { ...record, visibleAt: 0, terms: undefined });
      const successor = await old.another({
        providers: flow(() => 'new'),
        options: { autoStart: false },
      });
      const lost = next(old.events, 'leaseLost');
      await Promise.all([next(successor.events, 'snoozed'), successor.pitstop.start()]);
      late.resolve('old');
      await lost;
      expect((await storage.get('a')).journal).toMatchObject([
        { kind: 'step', value: 'new' },
        { kind: 'wait' },
      ]);
    });

    it("apply a notice, a remove and a transactional child's end only if their transactions commit", async () => {
      let ends;
      const providers = [
        handler('page', ({ n }, { session }) => app.count(`page ${n}`, session).then(() => n), {
          transactional: true,
        }),
        stepsHandler(async ({ waitFor, children }, { topic }) => {
          await waitFor('go', { timeout: '1h' });
          ends = await children(
            'c',
            times(3, (n) => ({ topic, message: { n } })),
          );
        }),
      ];
      const app = await start({ providers, options: { keepHistory: '1h' } });
      const { pitstop, events } = app;
      const undone = (work) =>
        expect(
          app.transaction((session) => work(session).then(() => Promise.reject(new Error('Undo')))),
        ).rejects.toThrow('Undo');
      const begin = (topic) => async (session) => {
        await pitstop.store({ topic }, { ...FLOW, session });
        expect(await pitstop.notify('a', 'go', 1, { session })).toBe(true);
      };

      await Promise.all([next(events, 'snoozed'), app.transaction(begin('none'))]);
      await undone((session) => pitstop.notify('a', 'never', 1, { session }));
      await undone((session) => pitstop.remove('a', { session }));
      expect([
        (await pitstop.list()).items.length,
        (await pitstop.get('a')).timeline.length,
      ]).toEqual([4, 3]);

      const acked = all(events, 'acked');
      await Promise.all([each(events, 'acked', ['a']), app.transaction(begin('page'))]);
      await pitstop.stop();
      expect(ends).toEqual(times(3, (result) => ({ outcome: 'acked', result })));
      expect([await app.counted(), acked.length]).toEqual([times(3, (n) => `page ${n}`), 4]);
      expect((await pitstop.history({ topic: 'page' })).items).toHaveLength(3);
      expect((await pitstop.list()).items).toEqual([]);
    });
  });
}

it("does not call a parent's handler when the check of its children fails", async () => {
  const storage = new MemoryStorage();
  const child = { topic: 'page', message: {}, in: '1h' };
  const providers = [
    handler('page', () => {}),
    stepsHandler(({ children }) => children('pages', [child])),
  ];
  const { pitstop, tester } = await bootFake({ storage, providers });
  await pitstop.store({}, FLOW);
  await tester.advance(0);
  const peek = storage.peek.bind(storage);
  let failures = 0;
  storage.peek = (range) =>
    'ids' in range && failures < 2 ? Promise.reject(new Error(`Busy ${++failures}`)) : peek(range);
  expect(await tester.advance('2h')).toMatchObject([
    { topic: 'page' },
    { id: 'a', outcome: 'acked' },
  ]);
  expect(failures).toBe(2);
});
