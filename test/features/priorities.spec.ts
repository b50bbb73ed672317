import { handler, offsets, times } from '../support/app.js';
import { backends } from '../support/backends.js';
import { bootFleet, idsOf } from './support.js';

for (const backend of backends) {
  backend.describe(`priorities, on ${backend.name}`, () => {
    const start = (handle: any = () => {}) =>
      bootFleet(backend, () => [handler('default', handle)], {
        options: { autoStart: false, concurrency: 1 },
      });

    it('run the highest first, then the earliest, and no message before it is due', async () => {
      const { store, tester, pitstop } = await start();
      const priorities = ['low', 'normal', 'high'];
      await store(times(9, (n) => ({ id: `m${n}`, in: n, priority: priorities[n % 3] })));
      await store([
        { id: 'keyed', key: 'k', in: 5 },
        { id: 'later', in: '1h', priority: 'high' },
      ]);
      tester.skip('1s');
      await pitstop.start();
      const happened = await tester.advance('1h');
      const order = idsOf(happened);
      expect(order.filter((id) => id !== 'keyed')).toEqual(
        'm2 m5 m8 m1 m4 m7 m0 m3 m6 later'.split(' '),
      );
      expect(order.indexOf('keyed')).toBeLessThan(order.indexOf('m0'));
      expect(offsets(happened).at(-1)).toBe(3_600_000);
    });

    it('are kept through a retry and the occurrences of a schedule, and change with a store', async () => {
      const { store, tester, pitstop } = await start(
        (_, { attempt }) => attempt === 1 && Promise.reject('no'),
      );
      await store([{ id: 'a', every: '1h', priority: 'low' }]);
      await pitstop.start();
      await tester.advance('90m');
      const before = await pitstop.get('a');
      expect(before).toMatchObject({ priority: 'low', attempts: 0 });
      await store([{ id: 'a', every: '1h', priority: 'high' }]);
      expect(await pitstop.get('a')).toMatchObject({ priority: 'high', dueAt: before.dueAt });
    });

    it('are all counted by stats, and filter list and removeMany', async () => {
      const { store, pitstop } = await start();
      await store([
        { id: 'a', priority: 'low' },
        { id: 'b', priority: 'high' },
        'c',
        { id: 'd', key: 'k' },
      ]);
      expect((await pitstop.stats()).topics).toMatchObject([{ scheduled: 4, overdue: 4 }]);
      expect(idsOf((await pitstop.list({ priority: 'normal' })).items)).toEqual(['c', 'd']);
      expect(await pitstop.removeMany({ priority: 'low' })).toBe(1);
      expect(idsOf((await pitstop.list()).items)).toEqual(['b', 'c', 'd']);
    });
  });
}
