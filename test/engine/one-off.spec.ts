import mongoose from 'mongoose';
import {
  at,
  boot,
  bootFake,
  DAY,
  handler,
  HELD,
  holding,
  HOUR,
  MINUTE,
  offsets,
  outcomes,
  times,
} from '../support/app.js';
import { backends } from '../support/backends.js';

for (const backend of backends) {
  backend.describe(`one-off messages on ${backend.name}`, () => {
    let client;
    beforeEach(async () => (client = await backend.create()));
    const start = (handle, options = {}) =>
      bootFake({ storage: client(), options, providers: [handler('default', handle)] });

    it('are delivered at their time and not a millisecond sooner, and are then deleted', async () => {
      const { pitstop, tester } = await start(() => {});
      const { id, ...result } = await pitstop.store({ text: 'hi' }, at(HOUR));
      expect(id).toMatch(/^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[89ab][\da-f]{3}-[\da-f]{12}$/);
      expect(result).toEqual({ dueAt: at(HOUR), kept: false });

      expect(await tester.advance(HOUR - 1)).toEqual([]);
      expect(await pitstop.get(id)).toMatchObject({ state: 'scheduled', attempts: 0 });
      expect(await tester.advance(1)).toMatchObject([
        { id, message: { id, text: 'hi' }, dueAt: at(HOUR), attempt: 1, outcome: 'acked' },
      ]);
      expect(await pitstop.get(id)).toBeNull();
    });

    it('are delivered earliest first, even when due in 29 days or in 10 years', async () => {
      const { pitstop, tester } = await start(() => {}, { lockTime: '30 days', concurrency: 1 });
      const due = [3653 * DAY, 29 * DAY, 5];
      for (const ms of due) await pitstop.storeMany([{ message: {}, at: at(ms) }]);
      expect(offsets(await tester.advance('11 years'))).toEqual([5, 29 * DAY, 3653 * DAY]);

      await pitstop.stop();
      await pitstop.storeMany([3, 1, 2].map((id) => ({ message: { id }, at: at(id) })));
      await pitstop.start();
      expect((await tester.advance(0)).map(({ id }) => id)).toEqual(['1', '2', '3']);
    });

    it('come back with the same values and types', async () => {
      const seen = [];
      const { pitstop, tester } = await start((message) => seen.push(message));
      const message = {
        id: new mongoose.Types.ObjectId(),
        when: at(5),
        big: 2n ** 60n,
        small: 7n,
        bytes: Buffer.from('abc'),
        price: mongoose.Types.Decimal128.fromString('19.90'),
        odd: {
          'a.b': 1,
          $set: {},
          note: '$x',
          nul: 'a\0b',
          ref: { $ref: 'a.b', $id: 1 },
          none: [],
        },
      };
      await pitstop.store(message, { in: '1s' });
      await pitstop.store(message, { in: '2s' });
      expect((await pitstop.get(message.id)).message).toEqual(message);
      await tester.advance('2s');
      expect(seen).toEqual([message]);
      expect(Buffer.isBuffer(seen[0].bytes)).toBe(true);
    });

    it('are replaced by a store of their id', async () => {
      const { pitstop, tester } = await start(() => {});
      await pitstop.store({ id: 'a', v: 1 }, at(MINUTE));
      await pitstop.store({ id: 'a', v: 2 }, at(HOUR));
      expect(await tester.advance('1 day')).toMatchObject([{ at: at(HOUR), message: { v: 2 } }]);
    });

    it.each(['finish', 'fail'])(
      'that are stored again while they run wait for that run to %s, and are not lost',
      async (end) => {
        const held = holding();
        const { pitstop, tester } = await start(held.handle);
        await pitstop.store({ id: 'a', v: 1 }, {});
        const first = await held.call(0);
        await pitstop.store({ id: 'a', v: 2 }, { in: '1 year' });
        await pitstop.store({ id: 'a', v: 3 }, {});
        await tester.advance('3s', HELD);
        expect(held.calls).toHaveLength(1);
        expect(first.context.signal.aborted).toBe(false);

        first[end]();
        const second = await held.call(1);
        expect(second.message.v).toBe(3);
        expect(second.context.attempt).toBe(1);
        expect(second.context.deliveryKey).not.toBe(first.context.deliveryKey);
      },
    );

    it('can be stored again by their own handler', async () => {
      const { pitstop, tester } = await start(async ({ id, n }) => {
        if (n < 3) await pitstop.store({ id, n: n + 1 }, { in: '1m' });
      });
      await pitstop.store({ id: 'chain', n: 1 }, {});
      expect(offsets(await tester.advance('1h'))).toEqual([0, MINUTE, 2 * MINUTE]);
    });

    it('that another process removes while they run are aborted, and stay removed', async () => {
      const held = holding();
      const { pitstop, tester } = await start(held.handle);
      const other = await boot({ options: { storage: client() } });
      await pitstop.store({ id: 'a' }, {});
      const { context, fail } = await held.call(0);
      expect(await other.pitstop.remove('a')).toBe(true);
      expect(await other.pitstop.remove('a')).toBe(false);

      expect(outcomes(await tester.advance('2s', HELD))).toEqual(['leaseLost']);
      expect(context.signal.reason.code).toBe('PITSTOP_LEASE_LOST');
      fail(new Error('late'));
      expect(await tester.advance('1 day')).toEqual([]);
      expect(await pitstop.get('a')).toBeNull();
    });

    it('that are removed and stored again are not touched by the ack of the aborted run', async () => {
      const held = holding();
      const { pitstop, tester } = await start(held.handle);
      await pitstop.store({ id: 'a', v: 1 }, {});
      const first = await held.call(0);
      await pitstop.remove('a');
      expect(first.context.signal.aborted).toBe(true);
      await pitstop.store({ id: 'a', v: 2 }, {});
      await held.call(1);
      first.finish();
      await tester.advance('2s', HELD);
      expect(await pitstop.get('a')).toMatchObject({ state: 'running', message: { v: 2 } });
    });

    it("are left alone by 'keep' while they wait, but not while they run", async () => {
      const held = holding();
      const { pitstop, tester } = await start(held.handle);
      const keep = (v, when) => pitstop.store({ id: 'a', v }, { at: at(when), ifExists: 'keep' });
      expect(await keep(1, MINUTE)).toMatchObject({ kept: false });
      expect(await keep(2, HOUR)).toEqual({ id: 'a', dueAt: at(MINUTE), kept: true });
      await tester.advance('1m', HELD);
      expect(held.calls[0].message.v).toBe(1);
      expect(await keep(3, HOUR)).toEqual({ id: 'a', dueAt: at(HOUR), kept: false });
    });

    it('leave one message after 20 parallel stores of a new id, from two processes', async () => {
      const apps = [await start(() => {}), await start(() => {})];
      await Promise.all(times(20, (n) => apps[n % 2].pitstop.store({ id: 'a', n }, at(HOUR))));
      expect((await apps[0].pitstop.list()).items).toHaveLength(1);
    });

    it('refuse an id of another topic, and erase nothing', async () => {
      const { pitstop } = await start(() => {});
      await pitstop.store({ id: 7 }, { topic: 'trial', in: '1h' });
      await expect(pitstop.store({ id: '7' }, { topic: 'email' })).rejects.toMatchObject({
        code: 'PITSTOP_TOPIC_CONFLICT',
        message: expect.stringMatching(/"trial".*"email"/),
      });
      expect(await pitstop.get(7)).toMatchObject({ topic: 'trial', message: { id: 7 } });
    });

    it('of a topic with no handler here are left alone, and use no attempt', async () => {
      const { pitstop, tester } = await start(() => {});
      await pitstop.store({ id: 'a' }, { topic: 'new' });
      expect(await tester.advance('1 day')).toEqual([]);
      expect(await pitstop.get('a')).toMatchObject({ state: 'scheduled', attempts: 0 });
    });
  });
}
