// The option `transactions` where no ORM is involved. Those of ORMs are in `test/orms`.
import { AsyncLocalStorage } from 'node:async_hooks';
import { MemoryStorage } from '../../src/index.js';
import { bootOnMongo } from '../storage/mongo/support.js';
import { boot, bootFake, handler, next, outcomes } from '../support/app.js';
import { describeReplicated } from '../support/mongo.js';
import { RETRY } from './support.js';

const ambient = new AsyncLocalStorage<any>();
const current = () => ambient.getStore();
const TRANSACTIONAL = { transactional: true };

afterAll(() => ambient.disable());

describeReplicated('on MongoDB', () => {
  it("`run` opens a handler's transaction, and `current` lets a store join it", async () => {
    const run = (work) =>
      app.connection.transaction((session) => ambient.run(session, work, session));
    const handle = async (_, { attempt, session }) => {
      expect(session).toBe(ambient.getStore());
      await app.pitstop.store({ id: `attempt ${attempt}` }, { in: '1h' });
      if (attempt === 1) throw new Error('No luck');
    };
    const app = await bootOnMongo({
      options: { transactions: { current, run }, retry: { delay: 1 } },
      providers: [handler('default', handle, TRANSACTIONAL)],
    });
    await Promise.all([next(app.events, 'acked'), app.pitstop.store({}, {})]);
    expect((await app.pitstop.list()).items).toMatchObject([{ id: 'attempt 2' }]);
  });

  it.each([
    ['commits', (session) => session.commitTransaction()],
    ['aborts', (session) => session.abortTransaction()],
    ['commits and throws', (session) => session.commitTransaction().then(() => Promise.reject(7))],
    [
      'begins another',
      (session) => session.commitTransaction().then(() => session.startTransaction()),
    ],
  ])('a handler that %s is dead at once', async (_, end) => {
    const { pitstop, events } = await bootOnMongo({
      providers: [handler('default', (_, { session }) => end(session), TRANSACTIONAL)],
    });
    const [[dead]] = await Promise.all([next(events, 'dead'), pitstop.store({}, {})]);
    expect(dead.attempt).toBe(1);
    expect(dead.error.message).toMatch("committed or rolled back Pitstop's transaction");
  });
});

it("the tester gives a handler the app's transaction, and ignores it in a store", async () => {
  const log = [];
  const run = (work) =>
    ambient
      .run({ name: 'fake' }, () => work(current()))
      .then(
        () => log.push('commit'),
        (error) => (log.push('rollback'), Promise.reject(error)),
      );
  const handle = async (_, { attempt, session }) => {
    log.push(session.name);
    await pitstop.store({ id: 'next' }, { in: '1 day' });
    if (attempt === 1) throw new Error('No luck');
  };
  const { pitstop, tester } = await bootFake({
    options: { transactions: { current, run }, retry: RETRY },
    providers: [handler('default', handle, TRANSACTIONAL)],
  });
  await pitstop.store({}, {});
  expect(outcomes(await tester.advance('1m'))).toEqual(['nacked', 'acked']);
  expect(log).toEqual(['fake', 'rollback', 'fake', 'commit']);
});

it('a backend with no transactions refuses an ambient one, and any refuses a wrong result', async () => {
  const { pitstop } = await boot({ options: { type: 'memory', transactions: { current } } });
  await expect(ambient.run({}, () => pitstop.store({}, {}))).rejects.toThrow('no transactions');
  await expect(ambient.run(true, () => pitstop.store({}, {}))).rejects.toThrow(
    'The result of `transactions.current` must be',
  );
  await ambient.run({}, () => pitstop.store({}, { session: null }));
});

it('the boot refuses `run` for a backend that cannot use it, and an option that is no function', async () => {
  const storage = Object.assign(new MemoryStorage(), { transactions: { timeLimit: Infinity } });
  const providers = [handler('default', () => {}, TRANSACTIONAL)];
  await expect(
    boot({ providers, options: { storage, transactions: { run: async () => {} } } }),
  ).rejects.toThrow('cannot use `transactions.run`');
  await expect(
    boot({ options: { type: 'memory', transactions: { current: {} } } }),
  ).rejects.toThrow('`transactions.current` must be a function');
});
