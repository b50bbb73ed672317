// Batches beside the other features.
import { batchHandler, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, recordCalls } from '../support.js';

for (const backend of backends) {
  backend.describe(`batches, on ${backend.name}`, () => {
    async function start(options, fleet = {}) {
      const batches = [];
      const handle = (items) => batches.push(items.map(({ context }) => context.id));
      const app = await bootFleet(backend, () => [batchHandler('default', handle, options)], fleet);
      return { ...app, batches };
    }

    it.each([{}, { key: 'k' }])(
      'read each message only a few times as they fill, with %j',
      async (own) => {
        const size = backend.name === 'memory' ? 80 : 40;
        const { store, tester, storage, batches } = await start({ size, wait: '1h' });
        const reads = recordCalls(storage, ['peek', 'list']);
        for (let n = 0; n < size; n++) {
          await store([`m${n}`], own);
          await tester.advance(10);
        }
        expect(batches).toEqual([times(size, (n) => `m${n}`)]);
        // Reading all the waiting messages again for each new one would read size ** 2 / 2 records.
        expect(reads.flatMap(({ result }) => result).length).toBeLessThan(12 * size);
      },
    );

    it.each([{}, { key: 'k' }])(
      'show their wait in blockedBy, a wait that runNow ends, with %j',
      async (own) => {
        const { store, pass, pitstop, batches, join } = await start({ size: 5, wait: '1m' });
        await store(['a', 'b'], own);
        await pass('5s');
        const { pitstop: withNoHandler } = await join([]);
        for (const service of [pitstop, withNoHandler]) {
          expect((await service.get('a')).blockedBy).toEqual({ reason: 'batch' });
        }
        expect(await pitstop.runNow('a')).toBe(true);
        await pass();
        expect(batches).toEqual([['a', 'b']]);
      },
    );

    it('are filled with the messages of high priority first, and leave a low one to wait', async () => {
      const options = { autoStart: false };
      const { store, pass, pitstop, batches, tester } = await start(
        { size: 3, wait: '1m' },
        { options },
      );
      await store(['low1', 'low2', 'low3'], { priority: 'low' });
      tester.skip('1s');
      await store(['high'], { priority: 'high' });
      await pitstop.start();
      await pass();
      expect(batches).toEqual([['high', 'low1', 'low2']]);
    });

    it('let the batch of a key overtake one that is still filling, in a single slot', async () => {
      const { store, pass, batches } = await start({ size: 2, wait: '1h', concurrency: 1 });
      await store(['plain']);
      await pass('1s');
      await store(['a', 'b'], { key: 'k' });
      await pass('1s');
      expect(batches).toEqual([['a', 'b']]);
    });
  });
}
