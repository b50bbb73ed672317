import { jest } from '@jest/globals';
import { all, deferred, each, handler, holding, next, times } from '../support/app.js';
import { entries, places } from './places.js';

const others = times(30, (n) => `other${n}`);

/** Tracks whether a promise has settled yet. */
function watched(promise) {
  const state = { promise, settled: false };
  promise.finally(() => (state.settled = true)).catch(() => undefined);
  return state;
}

for (const { name, describe, start } of [places.mongo, places.postgres]) {
  describe(`an open transaction on ${name}`, () => {
    it.each([10, 100])('that has written %i due records holds up no other', async (count) => {
      const app = await start({
        options: { autoStart: false },
        providers: [handler('*', () => {})],
      });
      const { pitstop, events } = app;
      const locked = times(count, (n) => `locked${n}`);
      await pitstop.storeMany(entries(locked, { at: new Date(0) }));
      await pitstop.storeMany([...entries(others), ...entries(['elsewhere'], { topic: 'b' })]);
      const { session, rollBack } = await app.begin();
      await pitstop.storeMany(entries(locked, { in: '1h' }), { session });

      const acks = all(events, 'acked');
      await Promise.all([each(events, 'acked', [...others, 'elsewhere']), pitstop.start()]);
      await Promise.all([
        each(events, 'acked', ['soon']),
        pitstop.store({ id: 'soon' }, { in: 50 }),
      ]);
      await Promise.all([each(events, 'acked', locked), rollBack()]);
      expect(acks).toMatchObject(times(count + 32, () => ({ attempt: 1 })));
      expect(app.logs).toEqual([]);
    });

    it.each([
      ['inserted', false],
      ['replaced', true],
    ])(
      'that has %s an id holds up no other store of its batch, and applies none twice',
      async (_, exist) => {
        const app = await start({ providers: [handler('default', () => {})] });
        const { pitstop, events } = app;
        if (exist) await pitstop.storeMany(entries(['k', ...others], { in: '1h' }));
        const { session, commit } = await app.begin();
        await pitstop.store({ id: 'k', by: 'transaction' }, { in: '1h', session });

        const [acks, acked] = [all(events, 'acked'), each(events, 'acked', others)];
        const store = (id) => pitstop.store({ id }, {});
        const before = others.slice(0, 15).map(store);
        const k = watched(pitstop.store({ id: 'k', by: 'outsider' }, { in: '1h' }));
        await Promise.all([...before, ...others.slice(15).map(store), acked]);
        expect(k.settled).toBe(false);

        await Promise.all([commit(), k.promise]);
        await pitstop.stop();
        expect(acks).toHaveLength(30);
        expect((await pitstop.list()).items).toMatchObject([{ message: { by: 'outsider' } }]);
      },
    );

    it('holds up no other remove of its batch', async () => {
      const app = await start({});
      const { pitstop } = app;
      await pitstop.storeMany(entries(['k', ...others]));
      const { session, commit } = await app.begin();
      await pitstop.store({ id: 'k' }, { in: '1h', session });

      const first = pitstop.remove('other0');
      const k = watched(pitstop.remove('k'));
      const rest = ['none', ...others.slice(1)].map((id) => pitstop.remove(id));
      expect(await Promise.all([first, ...rest])).toEqual([true, false, ...times(29, () => true)]);
      expect(k.settled).toBe(false);
      await commit();
      expect([await k.promise, (await pitstop.list()).items]).toEqual([true, []]);
    });

    it('holds up no other ack or renewal, and no claim', async () => {
      const held = holding();
      const app = await start({
        options: { lockTime: '6s' },
        providers: [handler('held', held.handle), handler('default', () => {})],
      });
      const { pitstop, events } = app;
      await pitstop.storeMany(entries(['a', 'k', 'z'], { topic: 'held' }));
      await held.call(2);
      const { session, rollBack } = await app.begin();
      await pitstop.store({ id: 'k' }, { topic: 'held', in: '1h', session });

      const { storage } = app.runtime.requests;
      const first = (await storage.get('z')).leaseEnd;
      const renewed = deferred();
      const renew = storage.renew.bind(storage);
      storage.renew = (...args) =>
        renew(...args).finally(
          async () => (await storage.get('z'))?.leaseEnd > first && renewed.resolve(),
        );
      await renewed.promise;

      const acked = each(events, 'acked', ['a', 'z', ...others]);
      for (const call of held.calls) call.finish();
      await Promise.all([acked, pitstop.storeMany(entries(others))]);
      await Promise.all([each(events, 'acked', ['k']), rollBack()]);
      expect([held.calls.length, app.logs]).toEqual([3, []]);
    });

    it('that outlasts requestTimeout fails the stores of its id, with the cause', async () => {
      const app = await start({ options: { requestTimeout: '2s' } });
      const { session, rollBack } = await app.begin();
      await app.pitstop.store({ id: 'k' }, { session });
      // Other stores make progress all the while, which must not keep these waiting.
      const stores = watched(
        Promise.allSettled(times(50, () => app.pitstop.store({ id: 'k' }, {}))),
      );
      while (!stores.settled) await app.pitstop.store({ id: 'other' }, {});
      const reason = { code: 'PITSTOP_STORAGE', message: expect.stringContaining('locked') };
      expect(await stores.promise).toMatchObject(times(50, () => ({ reason })));
      await rollBack();
      expect(await app.pitstop.get('k')).toBeNull();
    });

    it.each([
      ['keeps a message', { ifExists: 'keep' }],
      ['stores a schedule as it is', { every: '1h', start: new Date(Date.now() + 1), limit: 1 }],
    ])('that %s delays that message until it commits', async (_, options) => {
      const order = [];
      const app = await start({
        options: { autoStart: false, loopTime: '1 day' },
        providers: [handler('default', ({ id }) => order.push(id))],
      });
      const { pitstop, events } = app;
      await pitstop.store({ id: 'k' }, options);
      await pitstop.runNow('k');
      const before = await pitstop.get('k');
      const { session, commit } = await app.begin();
      await pitstop.store({ id: 'k' }, { ...options, session });
      await pitstop.store({ id: 'behind' }, {});
      await Promise.all([each(events, 'acked', ['behind']), pitstop.start()]);
      expect(order).toEqual(['behind']);

      const acked = next(events, 'acked');
      await commit();
      expect(await acked).toMatchObject([{ id: 'k', dueAt: before.dueAt, attempt: 1 }]);
    });
  });
}

places.mongo.describe("a store with ifExists: 'keep' in a MongoDB transaction", () => {
  it('leaves the document as it was', async () => {
    const { pitstop, connection, messages } = await places.mongo.start({});
    await pitstop.store({ id: 'k' }, { in: '1h' });
    const before = await messages.findOne();
    await connection.transaction((session) =>
      pitstop.store({ id: 'k' }, { ifExists: 'keep', session }),
    );
    expect(await messages.findOne()).toEqual(before);
  });

  it('stores anew, if the message ran after the transaction began', async () => {
    const handle = jest.fn();
    const { pitstop, connection, messages, events } = await places.mongo.start({
      options: { autoStart: false },
      providers: [handler('default', handle)],
    });
    await pitstop.store({ id: 'k' }, {});
    const [first, both] = [next(events, 'acked'), next(events, 'acked', 2)];
    const { kept } = await connection.transaction(async (session) => {
      await messages.findOne({}, { session });
      await Promise.all([first, pitstop.start()]);
      return pitstop.store({ id: 'k' }, { ifExists: 'keep', session });
    });
    await both;
    expect([kept, handle.mock.calls.length]).toEqual([false, 2]);
  });
});

describe('a write lock on the SQLite file, held by the app', () => {
  it('is waited for without blocking the event loop', async () => {
    const app = await places.sqlite.start({ providers: [handler('default', () => {})] });
    app.file.exec('BEGIN IMMEDIATE');
    const put = jest.spyOn(app.runtime.requests.storage, 'put');
    const acked = next(app.events, 'acked');
    const store = watched(app.pitstop.store({ id: 'a' }, {}));
    // Each read needs a tick of the event loop, so it would not finish if the write blocked the
    // loop.
    for (let turn = 0; turn < 20; turn++) expect(await app.pitstop.get('a')).toBeNull();
    expect([put.mock.calls.length, store.settled]).toEqual([1, false]);
    app.file.exec('COMMIT');
    expect(await acked).toMatchObject([{ id: 'a' }]);
  });

  it('fails a store at requestTimeout, with the cause', async () => {
    const app = await places.sqlite.start({ options: { requestTimeout: 500 } });
    app.file.exec('BEGIN IMMEDIATE');
    await expect(app.pitstop.store({}, {})).rejects.toThrow(/database is locked|did not finish/);
    app.file.exec('COMMIT');
    expect(await app.pitstop.store({ id: 'a' }, {})).toMatchObject({ id: 'a' });
  });
});
