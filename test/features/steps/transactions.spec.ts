// Steps and `cancel` in the transactions of real servers.
import mongoose from 'mongoose';
import { bootOnMongo } from '../../storage/mongo/support.js';
import { deferred, next } from '../../support/app.js';
import { describeReplicated } from '../../support/mongo.js';
import { describeOn } from '../../support/servers.js';
import { HOMES } from '../homes.js';
import { stepsHandler } from '../support.js';
import { effects, FLOW } from './support.js';

/** A write in a transaction may bring no wake-up, so the leasing loop must be quick. */
const OPTIONS = { loopTime: 100 };
const ROLLBACK = new Error('The order must stay');

for (const [name, describe] of [
  ['postgres', describeOn('postgres')],
  ['mongo', describeReplicated],
] as const) {
  describe(`cancel with a session on ${name}`, () => {
    /** Boots an app whose message has charged a card, and now waits for a notice. */
    async function startWaiting() {
      const { log, work } = effects();
      const flow = async ({ step, waitFor }) => {
        await step('charge', work('charge'), { undo: work('refund') });
        await waitFor('packed', { timeout: '1 year' });
        await step('ship', work('ship'));
      };
      const home = await HOMES[name]({ providers: [stepsHandler(flow)], options: OPTIONS });
      await Promise.all([next(home.events, 'snoozed'), home.pitstop.store({}, FLOW)]);
      return { ...home, log };
    }

    it('takes effect at the commit, together with the other writes', async () => {
      const { pitstop, events, transaction, count, counted, log } = await startWaiting();
      const cancelled = next(events, 'cancelled');
      await transaction(async (session) => {
        await count('order', session);
        expect(await pitstop.cancel('a', { session })).toBe(true);
        expect(await pitstop.cancel('unknown', { session })).toBe(false);
        expect(await pitstop.get('a')).not.toHaveProperty('cancelled');
      });
      await cancelled;
      expect([log, await counted()]).toEqual([['charge', 'refund'], ['order']]);
      expect(await pitstop.get('a')).toBeNull();
    });

    it('leaves no trace after a rollback, and the message goes on', async () => {
      const { pitstop, events, transaction, log } = await startWaiting();
      const before = await pitstop.get('a');
      const rolledBack = transaction(async (session) => {
        await pitstop.cancel('a', { session });
        throw ROLLBACK;
      });
      await expect(rolledBack).rejects.toBe(ROLLBACK);
      expect(await pitstop.get('a')).toEqual(before);
      await Promise.all([next(events, 'acked'), pitstop.notify('a', 'packed')]);
      expect(log).toEqual(['charge', 'ship']);
    });

    it('is seen by a handler that is running, which starts no further step with an undo', async () => {
      const { log, work } = effects();
      const [reached, gate] = [deferred(), deferred()];
      const flow = async ({ step }) => {
        await step('charge', work('charge'), { undo: work('refund') });
        reached.resolve();
        await gate.promise;
        await step('ship', work('ship'), { undo: work('recall') });
      };
      const home = await HOMES[name]({ providers: [stepsHandler(flow)], options: OPTIONS });
      await Promise.all([reached.promise, home.pitstop.store({}, FLOW)]);
      await home.transaction((session) => home.pitstop.cancel('a', { session }));
      const cancelled = next(home.events, 'cancelled');
      gate.resolve();
      await cancelled;
      expect(log).toEqual(['charge', 'refund']);
    });
  });
}

describeReplicated("steps under Mongoose's transactionAsyncLocalStorage", () => {
  beforeAll(() => void mongoose.set('transactionAsyncLocalStorage', true));
  afterAll(() => void mongoose.set('transactionAsyncLocalStorage', false));

  const startFlow = (flow) => bootOnMongo({ providers: [stepsHandler(flow)], options: OPTIONS });

  it.each<[string, (context) => unknown]>([
    ['sleep', ({ sleep }) => sleep('wait', '1h')],
    ['waitFor', ({ waitFor }) => waitFor('wait', { timeout: '1h' })],
    ['children', ({ children }) => children('wait', [{ topic: 'part', message: {} }])],
  ])('a %s in a transaction rolls it back, and the message is dead', async (kind, wait) => {
    const { pitstop, events, connection } = await startFlow((context) =>
      connection.transaction(async (session) => {
        await orders.insertOne({}, { session });
        await wait(context);
      }),
    );
    const orders = await connection.db.createCollection('orders');
    await Promise.all([next(events, 'dead'), pitstop.store({}, FLOW)]);
    const { items } = await pitstop.list();
    expect(items).toMatchObject([{ id: 'a', state: 'dead', attempts: 1 }]);
    expect(items[0].lastError.message).toMatch(
      new RegExp(`The ${kind} "wait" began inside a transaction.*open one inside each step`),
    );
    expect(await orders.countDocuments()).toBe(0);
  });

  it('the steps before such a wait are undone, outside the transaction', async () => {
    const { pitstop, events, connection } = await startFlow(({ step, sleep }) =>
      connection.transaction(async () => {
        const undo = () => pitstop.store({}, { id: 'refund', topic: 'refunds' });
        await step('charge', () => 'charged', { undo });
        await sleep('wait', '1h');
      }),
    );
    await Promise.all([next(events, 'dead'), pitstop.store({}, FLOW)]);
    expect(await pitstop.get('refund')).toMatchObject({ topic: 'refunds' });
  });

  it('a wait after a transaction inside a step is allowed', async () => {
    const { pitstop, events, connection } = await startFlow(async ({ step, waitFor }) => {
      await step('order', async () => {
        await connection.transaction(() => pitstop.store({}, { id: 'mail', topic: 'mails' }));
      });
      await waitFor('paid', { timeout: '1h' });
    });
    await Promise.all([next(events, 'snoozed'), pitstop.store({}, FLOW)]);
    await Promise.all([next(events, 'acked'), pitstop.notify('a', 'paid')]);
    expect((await pitstop.list()).items).toMatchObject([{ id: 'mail' }]);
  });
});
