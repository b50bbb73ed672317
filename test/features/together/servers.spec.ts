// Tests of features that need a real clock, a transaction or a second client.
import { all, batchHandler, each, handler, holding, next, times } from '../../support/app.js';
import { describeReplicated } from '../../support/mongo.js';
import { describeOn } from '../../support/servers.js';
import { HOMES } from '../homes.js';

for (const [name, start] of Object.entries<any>(HOMES)) {
  (name === 'mongo' ? describeReplicated : describeOn(name))(`on ${name}`, () => {
    it('a key keeps the order of calls that nobody awaits, while it is being delivered', async () => {
      const order = [];
      const providers = [handler('default', ({ n }) => void order.push(n))];
      const { pitstop, another, events } = await start({ providers });
      const other = await another({ providers });
      await pitstop.storeMany(times(30, (n) => ({ id: 10 * n, message: {}, in: '1h' })));
      const last = Promise.race([events, other.events].map((own) => each(own, 'acked', ['299'])));
      const entry = (n) => ({ id: n, key: 'k', message: { n } });
      await Promise.all([
        ...times(50, (n) => pitstop.store({ n }, { id: n, key: 'k' })),
        pitstop.storeMany(times(200, (n) => entry(50 + n))),
        ...times(50, (n) => pitstop.store({ n: 250 + n }, { id: 250 + n, key: 'k' })),
        last,
      ]);
      expect(order).toEqual(times(300, (n) => n));
    });

    it("a message whose store has resolved runs before the next of its key, whatever the hosts' clocks say", async () => {
      const { pitstop, another, runtime, events } = await start({
        providers: [handler('default', () => {})],
        options: { autoStart: false },
      });
      const slow = await another();
      const now = slow.runtime.clock.now.bind(slow.runtime.clock);
      slow.runtime.clock.now = () => now() - 5_000;
      for (let id = 20; id > 0; id--)
        await (id % 2 ? slow.pitstop : pitstop).store({ id }, { key: 'k' });
      const [acked] = await Promise.all([next(events, 'acked', 20), runtime.lifecycle.start()]);
      expect(acked.map(({ id }) => Number(id))).toEqual(times(20, (n) => 20 - n));
    });

    it('a message that is stored in a session joins its line at the commit, and overtakes nothing that has started', async () => {
      const held = holding();
      const retry = { delay: '1h', maxDelay: '1h' };
      const { pitstop, transaction, events } = await start({
        providers: [handler('default', held.handle, { retry })],
      });
      await transaction(async (session) => {
        await pitstop.store({ id: 'first' }, { key: 'k', session });
        await pitstop.store({ id: 'second' }, { key: 'k', session: null });
        const [call, nacked] = [await held.call(0), next(events, 'nacked')];
        call.fail(new Error('no'));
        await nacked;
      });
      expect((await pitstop.get('first')).blockedBy).toEqual({ reason: 'key', id: 'second' });
      await transaction((session) => pitstop.remove('second', { session }));
      const call = await held.call(1);
      expect(call.context.id).toBe('first');
      call.finish();
    });

    it('a message that a transaction has locked blocks only its own key', async () => {
      const { pitstop, transaction, events } = await start({
        providers: [handler('default', () => {})],
        options: { autoStart: false },
      });
      const acked = all(events, 'acked');
      await pitstop.storeMany(
        ['a', 'b', 'other'].map((id) => ({ id, message: {}, key: id.length })),
      );
      const done = each(events, 'acked', ['a', 'b']);
      await transaction(async (session) => {
        await pitstop.store({ id: 'a' }, { key: 1, ifExists: 'keep', session });
        await Promise.all([each(events, 'acked', ['other']), pitstop.start()]);
        expect(acked).toHaveLength(1);
      });
      await done;
      expect(acked.map(({ id }) => id)).toEqual(['other', 'a', 'b']);
    });

    it('oncePer and maxWait are kept when 50 callers in four apps race while the message is delivered', async () => {
      const providers = [handler('default', () => {})];
      const app = await start({ providers });
      const apps = [app, ...(await Promise.all(times(3, () => app.another({ providers }))))];
      const race = (options) =>
        Promise.all(times(50, (n) => apps[n % 4].pitstop.store({ n }, options)));
      const acked = Promise.race(apps.map(({ events }) => next(events, 'acked')));
      const results = await race({ id: 'once', oncePer: '1 day' });
      await acked;
      results.push(...(await race({ id: 'once', oncePer: '1 day' })));
      expect(results.filter(({ kept }) => !kept)).toHaveLength(1);

      await race({ id: 'capped', in: '1h', maxWait: '1h' });
      const { dueAt } = await app.pitstop.get('capped');
      const later = await race({ id: 'capped', in: '2h', maxWait: '1h' });
      expect(later.map((result) => result.dueAt)).toEqual(times(50, () => dueAt));
    });

    it('oncePer and maxWait commit and roll back with a session, and a mark commits with a transactional ack', async () => {
      const handle = (_, { id, session }) => app.count(id, session);
      const app = await start({ providers: [handler('default', handle, { transactional: true })] });
      const { pitstop, transaction } = app;
      const once = async (session = null) =>
        (await pitstop.store({}, { id: 'once', oncePer: '1h', session })).kept;
      const capped = async (session = null) =>
        (await pitstop.store({}, { id: 'capped', key: 'k', in: '2h', maxWait: '1h', session }))
          .dueAt;
      const undone = transaction(async (session) => {
        await Promise.all([once(session), capped(session)]);
        throw new Error('Roll back');
      });
      await expect(undone).rejects.toThrow('Roll back');
      expect((await pitstop.list()).items).toEqual([]);

      const [dueAt, acked] = [await capped(), next(app.events, 'acked')];
      await transaction(async (session) => {
        expect([await once(session), await once(session), await capped(session)]).toEqual([
          false,
          true,
          dueAt,
        ]);
      });
      await acked;
      await transaction(async (session) => expect(await once(session)).toBe(true));
      expect([await once(), await app.counted()]).toEqual([true, ['once']]);
    });

    it('a transactional batch commits with its acks, and a keyed one rolls back as a whole', async () => {
      const handle = async (items) => {
        for (const { context, nack } of items) {
          if (context.id.endsWith('2') && context.attempt === 1) nack(new Error('no'));
          else await app.count(context.id, context.session);
        }
      };
      const options = { transactional: true, size: 3, retry: { delay: 1, maxDelay: 1 } };
      const app = await start({ providers: [batchHandler('default', handle, options)] });
      const ids = ['k1', 'k2', 'k3', 'p1', 'p2', 'p3'];
      await Promise.all([
        each(app.events, 'acked', ids),
        app.pitstop.storeMany(
          ids.map((id) => ({ id, message: {}, ...(id < 'p' && { key: 'k' }) })),
        ),
      ]);
      expect(await app.counted()).toEqual(ids);
      expect((await app.pitstop.list()).items).toEqual([]);
    });
  });
}
