import { IsInt } from 'class-validator';
import { defineTopic, UnrecoverableError } from '../../../src/index.js';
import { batchHandler, offsets, outcomes, T0, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet } from '../support.js';

const ids = (count) => times(count, (n) => `m${String(n).padStart(3, '0')}`);

class Numbered {
  @IsInt() n: number;
}

for (const backend of backends) {
  backend.describe(`batches, on ${backend.name}`, () => {
    async function start(
      options,
      then: any = () => {},
      { topic = 'default' as any, ...fleet } = {},
    ) {
      const calls = [];
      const handle = (items) => {
        calls.push({
          ids: items.map(({ context }) => context.id),
          at: app.tester.now.getTime() - T0,
        });
        return then(items);
      };
      const app = await bootFleet(backend, () => [batchHandler(topic, handle, options)], fleet);
      return { ...app, calls, sizes: () => calls.map((call) => call.ids.length) };
    }

    it.each([
      ['misses the first', 'a', false],
      ['misses one in the middle', 'b', false],
      ['fails halfway', 'b', true],
    ])("keep a key's order when a lease %s", async (_, missed, fails) => {
      const { store, pass, calls, storage } = await start({ size: 3 });
      const take = storage.take.bind(storage);
      storage.take = async (records, ...rest) => {
        const reached = records.filter(({ id }) => id !== missed);
        if (reached.length < records.length) storage.take = take;
        const taken = reached.length > 0 ? await take(reached, ...rest) : [];
        if (fails && storage.take === take) throw new Error('A shard is down.');
        return taken;
      };
      await store(['a', 'b', 'c'], { key: 'k' });
      await pass('5m');
      expect(calls.flatMap((call) => call.ids)).toEqual(['a', 'b', 'c']);
    });

    it('start when enough messages are due or the wait of the earliest is over, and hold no lease while they fill', async () => {
      const { store, pass, calls, pitstop, join } = await start({ size: 3, wait: '10m' });
      await store(['a', { id: 'b', in: '1m' }, { id: 'c', in: '2m' }, { id: 'd', in: '3m' }]);
      await pass('9m');
      expect(await pitstop.get('d')).toMatchObject({ state: 'scheduled', attempts: 0 });
      expect(await (await join([])).runtime.unattended.check()).toEqual([]);
      await store(['e']);
      await pass('1h');
      expect(calls).toEqual([
        { ids: ['a', 'b', 'c'], at: 120_000 },
        { ids: ['d', 'e'], at: 780_000 },
      ]);
    });

    it('drain a backlog in full batches, and leave the rest to wait', async () => {
      const { store, pass, sizes } = await start({ size: 10, wait: '1m' }, undefined, {
        options: { concurrency: 3 },
      });
      await store(ids(127));
      await pass();
      expect(sizes()).toEqual(times(12, () => 10));
      await pass('1m');
      expect(sizes().slice(12)).toEqual([7]);
    });

    it('ack each item that was not nacked, and nack all on a throw', async () => {
      const { store, pass, pitstop } = await start({}, ([first, ...others]) => {
        if (first.context.attempt > 1) throw new Error('all');
        others[0].nack(new Error('own'));
        others[1].nack(new UnrecoverableError());
        others[2].nack();
      });
      await store(['a', 'b', 'c', 'd']);
      expect(outcomes(await pass())).toEqual(['acked', 'nacked', 'dead', 'nacked']);
      expect((await pitstop.get('b')).lastError.message).toBe('own');
      expect(await pass('1m')).toMatchObject(
        times(2, () => ({ outcome: 'dead', error: { message: 'all' } })),
      );
    });

    it('use one slot, and count as one start for a rate limit', async () => {
      const { store, pass, sizes } = await start({
        size: 5,
        perTopic: { rate: { max: 2, per: '1m' } },
      });
      await store(ids(22));
      await pass('59s');
      expect(sizes()).toEqual([5, 5]);
      await pass('3m');
      expect(sizes()).toEqual([5, 5, 5, 5, 2]);
    });

    it('contain the messages of one key in order, or only messages without a key', async () => {
      const { store, pass, calls } = await start({ size: 3, wait: '1m' });
      await store([
        ...['d', 'c', 'b', 'a'].map((id) => ({ id, key: 1 })),
        { id: 'x', key: 2 },
        'plain',
      ]);
      await pass('30s');
      await store([{ id: 'y', key: 2 }]);
      await pass('5m');
      expect(calls[0]).toEqual({ ids: ['d', 'c', 'b'], at: 0 });
      expect(
        calls
          .slice(1)
          .map((call) => `${call.at} ${call.ids}`)
          .sort(),
      ).toEqual(['60000 a', '60000 plain', '60000 x,y']);
    });

    it('succeed or fail as a whole if they have a key', async () => {
      const { store, pass, calls } = await start(
        { size: 3 },
        ([, second]) => second?.context.attempt === 1 && second.nack('no'),
      );
      await store(['a', 'b', 'c', 'd'], { key: 'k' });
      expect(outcomes(await pass())).toEqual(['nacked', 'nacked', 'nacked']);
      await pass('1m');
      expect(calls.map((call) => call.ids.join(''))).toEqual(['abc', 'abc', 'd']);
    });

    it('time out as a whole, but a remove aborts the signal of only the item that is removed', async () => {
      let signals;
      const { store, pass, pitstop } = await start(
        { timeout: '5s', retry: { attempts: 1 } },
        (items) => {
          signals = items.map(({ context }) => context.signal);
          return new Promise(() => {});
        },
      );
      await store(['a', 'b', 'c']);
      await pass();
      await pitstop.remove('a');
      expect(signals.map(({ aborted }) => aborted)).toEqual([true, false, false]);
      expect(outcomes(await pass('5s'))).toEqual(['leaseLost', 'dead', 'dead']);
    });

    it('leave out an item that is not of the type of their topic', async () => {
      const seen = [];
      const topic = defineTopic('default', Numbered);
      const { store, pass } = await start(
        {},
        (items) => seen.push(...items.map(({ message }) => message)),
        { topic },
      );
      await store([
        { id: 'a', message: { n: 'x' } },
        { id: 'b', message: { n: 2 } },
      ]);
      expect(outcomes(await pass())).toEqual(['dead', 'acked']);
      expect(seen).toEqual([expect.any(Numbered)]);
    });

    it.each([{}, { key: 'k' }])('are bounded in bytes: %j', async (key) => {
      const { store, pass, sizes } = await start({ size: 20, wait: '1s' });
      await store(ids(20), { message: { text: 'x'.repeat(1_000_000) }, ...key });
      expect(offsets(await pass('2s'))).toHaveLength(20);
      expect(Math.max(...sizes())).toBeLessThan(18);
    });
  });
}
