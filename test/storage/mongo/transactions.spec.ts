import mongoose from 'mongoose';
import { aborted, boot, deferred, handler, holding, next, times } from '../../support/app.js';
import { describeReplicated, mongoUri } from '../../support/mongo.js';
import { bootOnMongo } from './support.js';

describeReplicated("a store in the caller's session", () => {
  const start = () =>
    bootOnMongo({ options: { loopTime: '1 day' }, providers: [handler('default', () => {})] });

  it('commits with it, and is then picked up at once', async () => {
    const { pitstop, connection, events } = await start();
    await pitstop.store({ id: 'old' }, { in: '1h' });
    const acked = next(events, 'acked', 3);
    await connection.transaction(async (session) => {
      await pitstop.store({ id: 'a' }, { session });
      await pitstop.storeMany(
        [{ message: { id: 'b' }, in: '1h' }, { message: { id: 'b' } }, { message: {} }],
        { session },
      );
      expect(await pitstop.remove('old', { session })).toBe(true);
      expect((await pitstop.list()).items).toMatchObject([{ id: 'old' }]);
    });
    await acked;
    expect((await pitstop.list()).items).toEqual([]);
  });

  it('rolls back with it', async () => {
    const { pitstop, connection } = await start();
    await pitstop.store({ id: 'old' }, { in: '1h' });
    const failing = connection.transaction(async (session) => {
      await pitstop.store({ id: 'a' }, { session });
      await pitstop.storeMany([{ message: {} }], { session });
      await pitstop.remove('old', { session });
      throw new Error('changed my mind');
    });
    await expect(failing).rejects.toThrow('changed my mind');
    expect((await pitstop.list()).items).toMatchObject([{ id: 'old' }]);
  });

  it('lets a write conflict retry the transaction', async () => {
    const { pitstop, connection } = await start();
    await Promise.all(
      times(4, (n) =>
        connection.transaction((session) => pitstop.store({ id: 'a', n }, { in: '1h', session })),
      ),
    );
    expect((await pitstop.list()).items).toHaveLength(1);
  });

  it('does not delay other messages while its open transaction locks a due one', async () => {
    const { pitstop, connection, events } = await bootOnMongo({
      options: { autoStart: false },
      providers: [handler('default', () => {})],
    });
    await pitstop.storeMany(['a', 'b', 'c'].map((id) => ({ message: { id } })));
    await connection.transaction(async (session) => {
      await pitstop.store({ id: 'b' }, { in: '1h', session });
      const acked = next(events, 'acked', 2);
      await pitstop.start();
      expect(await acked).toMatchObject([
        { id: 'a', attempt: 1 },
        { id: 'c', attempt: 1 },
      ]);
    });
    expect((await pitstop.list()).items).toMatchObject([{ id: 'b', attempts: 0 }]);
  });

  it("is refused on a connection of Pitstop's own, with an error that says how to fix it", async () => {
    const { connection, uri } = await start();
    const { pitstop } = await boot({ options: { uri } });
    await expect(
      connection.transaction((session) => pitstop.store({}, { session })),
    ).rejects.toThrow(/Leave out `uri`/);
  });
});

describeReplicated("a call under Mongoose's transactionAsyncLocalStorage", () => {
  beforeAll(() => void mongoose.set('transactionAsyncLocalStorage', true));
  afterAll(() => void mongoose.set('transactionAsyncLocalStorage', false));
  const later = { in: '1h' };
  const idsIn = async (pitstop) => (await pitstop.list()).items.map(({ id }) => id).sort();

  it.each([
    ['commits', ['a', 'apart', 'b', 'c']],
    ['rolls back', ['apart', 'old']],
  ])('%s with the transaction, unless its session is null', async (end, ids) => {
    const { pitstop, connection } = await bootOnMongo();
    await pitstop.store({ id: 'old' }, later);
    const ended = connection.transaction(async () => {
      await Promise.all([
        pitstop.store({ id: 'a' }, later),
        pitstop.store({ id: 'b' }, new Date(Date.now() + 60_000)),
        pitstop.storeMany([{ message: { id: 'c' }, ...later }]),
        pitstop.remove('old'),
        pitstop.store({ id: 'apart' }, { ...later, session: null }),
      ]);
      if (end === 'rolls back') throw new Error(end);
      return end;
    });
    expect(await ended.catch(({ message }) => message)).toBe(end);
    expect(await idsIn(pitstop)).toEqual(ids);
  });

  it('runs outside the transaction once that has ended', async () => {
    const { pitstop, connection } = await bootOnMongo();
    const over = deferred();
    let stored;
    await connection.transaction(async () => {
      stored = over.promise.then(() => pitstop.store({ id: 'a' }, later));
    });
    over.resolve();
    await stored;
    expect(await idsIn(pitstop)).toEqual(['a']);
  });

  it('logs a warning if the transaction belongs to another connection', async () => {
    const { connection, uri } = await bootOnMongo();
    const { pitstop, logs } = await boot({ options: { uri } });
    await connection.transaction(() => pitstop.store({ id: 'a' }, later));
    expect(await idsIn(pitstop)).toEqual(['a']);
    expect(logs).toEqual([expect.stringContaining('does not roll back with it')]);
  });
});

describeReplicated('a transactional handler', () => {
  async function start(then, { options = {}, handlerOptions = {} } = {}) {
    const count = async (message, context) => {
      await effects.updateOne({ _id: 'total' }, { $inc: { n: 1 } }, { session: context.session });
      await then(message, context);
    };
    const app = await bootOnMongo({
      options,
      providers: [handler('default', count, { transactional: true, ...handlerOptions })],
    });
    const effects = app.connection.db.collection('effects');
    await effects.insertOne({ _id: 'total', n: 0 });
    // This is a write, so that it waits for any transaction that still locks the counter.
    const total = async () =>
      (await effects.findOneAndUpdate({ _id: 'total' }, { $inc: { reads: 1 } })).n;
    return { ...app, effects, total };
  }

  it('has its effect exactly once, through conflicts and failures', async () => {
    const flaky = ({ n }, { attempt }) => n % 3 === 0 && attempt === 1 && Promise.reject('once');
    const { pitstop, events, total } = await start(flaky, {
      options: { concurrency: 5, retry: { delay: 1 } },
    });
    const acked = next(events, 'acked', 32);
    await pitstop.storeMany([
      ...times(30, (n) => ({ message: { n } })),
      { message: {}, every: 10, limit: 2 },
    ]);
    await acked;
    expect(await total()).toBe(32);
    expect((await pitstop.list()).items).toEqual([]);
  });

  it('commits after a run that outlasts lockTime, with no second run', async () => {
    const held = holding();
    const { pitstop, events, total, uri } = await start(held.handle, {
      options: { lockTime: '1s' },
    });
    await pitstop.store({ id: 'a' }, {});
    const { finish } = await held.call(0);

    const rival = await bootOnMongo({ uri, providers: [handler('*', () => {})] });
    const later = next(rival.events, 'acked');
    await rival.pitstop.store({ id: 'later' }, { topic: 'clock', in: '2.5s' });
    expect(await later).toMatchObject([{ id: 'later' }]);
    const acked = next(events, 'acked');
    finish();
    await acked;
    expect([await total(), held.calls.length]).toEqual([1, 1]);
  });

  it.each([
    ['remove', (pitstop) => pitstop.remove('a'), []],
    [
      'replace',
      (pitstop) => pitstop.store({ id: 'a', v: 2 }, { in: '1h' }),
      [{ message: { v: 2 }, state: 'scheduled' }],
    ],
  ])(
    'leaves no effect after a %s from outside, which does not wait for it',
    async (_, change, left) => {
      const held = holding();
      const { pitstop, total, uri } = await start(held.handle, { options: { drainTime: '1m' } });
      await pitstop.store({ id: 'a', v: 1 }, {});
      const { finish } = await held.call(0);
      const other = await bootOnMongo({ uri });
      await change(other.pitstop);
      finish();
      expect(await total()).toBe(0);
      await pitstop.stop();
      expect((await pitstop.list()).items).toMatchObject(left);
    },
  );

  it.each([
    ['remove', (pitstop, session) => pitstop.remove('a', { session }), []],
    [
      'replace',
      (pitstop, session) => pitstop.store({ id: 'a' }, { in: '1h', session }),
      [{ state: 'scheduled', schedule: null }],
    ],
  ])('commits its own %s of its message', async (_, change, left) => {
    const { pitstop, events, total } = await start((__, { session }) => change(pitstop, session));
    const acked = next(events, 'acked');
    await pitstop.store({ id: 'a' }, { every: 10 });
    await acked;
    expect(await total()).toBe(1);
    expect((await pitstop.list()).items).toMatchObject(left);
  });

  it('is rolled back at its timeout, and can write nothing after it', async () => {
    const [resume, late] = [deferred(), deferred()];
    const zombie = async (_, { session, signal }) => {
      await aborted(signal);
      await resume.promise;
      await effects
        .updateOne({ _id: 'total' }, { $inc: { n: 1 } }, { session })
        .then(late.resolve, late.resolve);
    };
    const { pitstop, events, effects, total } = await start(zombie, {
      handlerOptions: { timeout: '1s', retry: { attempts: 1 } },
    });
    const dead = next(events, 'dead');
    await pitstop.store({}, {});
    expect(await dead).toMatchObject([{ error: { code: 'PITSTOP_TIMEOUT' } }]);
    expect(await total()).toBe(0);
    resume.resolve();
    await late.promise;
    expect(await total()).toBe(0);
  });

  it.each(['default', '*'])(
    'fails the boot beside a second handler of %s, and refuses a listener',
    async (topic) => {
      const transactional = handler('default', () => {}, { transactional: true });
      const options = { uri: mongoUri() };
      await expect(
        boot({ options, providers: [transactional, handler(topic, () => {})] }),
      ).rejects.toThrow(/must be the only handler of "default"/);
      const { pitstop } = await boot({ options, providers: [transactional] });
      expect(() => pitstop.listen({ topics: [topic] })).toThrow(/only handler/);
    },
  );
});
