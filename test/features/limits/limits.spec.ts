import { SnoozeError } from '../../../src/index.js';
import { at, handler, offsets, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, gates, idsOf, recordCalls } from '../support.js';
import { busiest } from './support.js';

const ids = (count) => times(count, (n) => `m${n}`);

for (const backend of backends) {
  backend.describe(`limits, on ${backend.name}`, () => {
    const fleet = (handle, options, replicas = 3, topic = 'default') =>
      bootFleet(backend, () => [handler(topic, handle, options)], { replicas });

    it('let only `concurrency` messages run at once in all processes, and the waiting ones use no attempt', async () => {
      const calls = gates();
      const { store, pass, pitstop } = await fleet(calls.handle, { perTopic: { concurrency: 4 } });
      await store(ids(10));
      // In memory this outlasts a grant, which must be renewed. On a server each second is slow.
      await pass(backend.name === 'memory' ? '2m' : '10s');
      expect(calls.running()).toHaveLength(4);
      const [waiting] = (await pitstop.list({ state: 'scheduled' })).items;
      expect(await pitstop.get(waiting.id)).toMatchObject({
        attempts: 0,
        blockedBy: { reason: 'limit' },
      });
      expect((await pitstop.stats()).topics).toMatchObject([
        { running: 4, overdue: 6, limits: { concurrency: { max: 4, used: 4 }, rate: null } },
      ]);

      for (let ended = 1; ended <= 10; ended++) {
        calls.end(calls.running()[0]);
        await pass(100);
        expect(calls.running()).toHaveLength(Math.min(4, 10 - ended));
      }
      // The ledger of a topic with no messages would be deleted.
      await store([{ id: 'later', in: '1h' }]);
      // Each process that was waiting asks again, and then gives its permits back. They may do so
      // one after another, a second apart.
      await pass('6s');
      expect((await pitstop.stats()).topics[0].limits.concurrency).toEqual({ max: 4, used: 0 });
    });

    it('start a burst at once, and then keep to the rate, retries included', async () => {
      const failsOnce = (_, { id, attempt }) =>
        id === 'm0' && attempt === 1 && Promise.reject('no');
      const { store, pass, tester } = await fleet(failsOnce, {
        perTopic: { rate: { max: 10, per: '1s' } },
      });
      await store(ids(149));
      const starts = offsets([...(await pass()), ...(await tester.advance('20s'))]);
      expect(starts).toHaveLength(150);
      expect(starts.filter((time) => time === 0)).toHaveLength(10);
      expect(busiest(starts, 1_000)).toBe(10);
      expect(Math.max(...starts)).toBeLessThan(14_000 / 0.9);
    });

    it('wait out a long period with no polling, and the topic is not reported as unattended', async () => {
      const { store, tester, storage, join } = await fleet(
        () => {},
        { perTopic: { rate: { max: 2, per: '1 day' } } },
        1,
      );
      await store(ids(3));
      expect(await tester.advance('1m')).toHaveLength(2);
      const reads = recordCalls(storage, ['get', 'getMany']);
      expect(await tester.advance('23h')).toEqual([]);
      expect(reads).toEqual([]);
      expect(await (await join([])).runtime.unattended.check()).toEqual([]);
      expect(await tester.advance('1h')).toHaveLength(1);
    });

    it('free the permits of a crashed process when its grant expires', async () => {
      const options = { perTopic: { concurrency: 2 } };
      const { store, pass, runtime, join } = await fleet(gates().handle, options, 1);
      await store(ids(3));
      await pass();
      // Simulate a crash: the process writes nothing more.
      runtime.requests.send = () => Promise.reject(new Error('dead'));
      const calls = gates();
      await join([handler('default', calls.handle, options)]);
      await pass('59s');
      expect(calls.started).toEqual([]);
      await pass('3s');
      expect(calls.started).toHaveLength(2);
    });

    it('get their permits back at once when a process stops', async () => {
      const options = { perTopic: { concurrency: 1 } };
      const { store, pass, pitstop } = await fleet(() => {}, options, 1);
      await store(['a', { id: 'b', in: '1h' }]);
      await pass();
      await pitstop.stop();
      expect((await pitstop.stats()).topics[0].limits.concurrency.used).toBe(0);
    });

    it('follow the higher limit while two processes disagree', async () => {
      const calls = gates();
      const providers = (index) => [
        handler('default', calls.handle, { perTopic: { concurrency: [2, 5][index] } }),
      ];
      const { store, pass } = await bootFleet(backend, providers, { replicas: 2 });
      await store(ids(20));
      await pass('5s');
      expect(calls.running()).toHaveLength(5);
    });

    it("apply to each topic separately with a handler for '*', and also to messages with a key", async () => {
      const calls = gates();
      const { store, pass } = await fleet(calls.handle, { perTopic: { concurrency: 2 } }, 2, '*');
      await store(times(5, (n) => ({ id: `a${n}`, topic: 'a', key: n })));
      await store(times(5, (n) => ({ id: `b${n}`, topic: 'b' })));
      await pass('5s');
      expect(
        calls
          .running()
          .map(([topic]) => topic)
          .sort(),
      ).toEqual(['a', 'a', 'b', 'b']);
    });

    it('apply to a listener too', async () => {
      const { store, pass, pitstop } = await bootFleet(backend, () => []);
      const listener = pitstop.listen({ perTopic: { rate: { max: 2, per: '1m' } } });
      const loop = (async () => {
        for await (const { ack } of listener) await ack();
      })();
      await store(ids(3));
      expect(await pass('59s')).toHaveLength(2);
      expect(await pass('2s')).toHaveLength(1);
      await Promise.all([listener.stop(), loop]);
    });

    it("hold a topic in every process for a snooze with holds: 'topic', and the end of the hold does not end a pause", async () => {
      let refuses = true;
      const handle = (_, { topic }) => {
        if (refuses && topic === 'default') throw new SnoozeError('30s', { holds: 'topic' });
      };
      const { store, pass, apps, pitstop, storage } = await fleet(handle, {}, 2, '*');
      await store(['a']);
      expect(await pass()).toMatchObject([{ outcome: 'snoozed' }]);
      refuses = false;
      for (const [id, app] of apps.entries()) await app.pitstop.store({ id }, {});
      await store([{ id: 'other', topic: 'other' }]);
      expect(idsOf(await pass('29s'))).toEqual(['other']);
      expect(await pitstop.get(1)).toMatchObject({ attempts: 0, blockedBy: { reason: 'hold' } });
      expect((await pitstop.stats()).topics[0].limits.heldUntil).toEqual(at(30_000));

      await pitstop.pause('default');
      expect(await pass('1m')).toEqual([]);
      await pitstop.resume('default');
      expect(await pass()).toHaveLength(3);
      expect(await storage.get('pitstop:hold:default')).toBeNull();
    });
  });
}
