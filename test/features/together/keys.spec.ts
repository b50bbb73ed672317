// Keys beside the other features, and across deploys.
import { UnrecoverableError } from '../../../src/index.js';
import { batchHandler, DAY, handler, HELD, offsets, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, crash, gates, idsOf, recordCalls } from '../support.js';

const K = { key: 'k' };
const ids = (count, prefix = 'm') => times(count, (n) => `${prefix}${String(n).padStart(4, '0')}`);
const die = () => Promise.reject(new UnrecoverableError('It gave up.'));

for (const backend of backends) {
  backend.describe(`keys, on ${backend.name}`, () => {
    const start = (handle, handlerOptions = {}, options = {}) =>
      bootFleet(backend, () => [handler('default', handle, handlerOptions)], { options });

    it('cause no writes while their messages are not due', async () => {
      const { store, pass, storage, tester } = await start(() => {});
      await store([{ id: 'now' }, { id: 'day', in: '1 day' }, { id: 'week', in: '7 days' }], K);
      expect(idsOf(await pass('1s'))).toEqual(['now']);
      const writes = recordCalls(storage, ['claim', 'take', 'settle', 'put', 'mark']);
      expect(await tester.advance('2h')).toEqual([]);
      expect(writes).toEqual([]);
      expect(offsets(await pass('7 days'))).toEqual([DAY, 7 * DAY]);
    });

    it('go before the plain messages that fell due after theirs', async () => {
      // Messages that are claimed ahead for a quick handler may run first, so this one is slow.
      const work = () => new Promise((resolve) => runtime.clock.after(200, () => resolve(null)));
      const options = { autoStart: false, concurrency: 2 };
      const { store, tester, pitstop, runtime } = await start(work, {}, options);
      await store(ids(5, 'keyed'), K);
      tester.skip('1s');
      await store(ids(200, 'plain'));
      await pitstop.start();
      // A few plain messages start whenever the key's turn is being written.
      const order = idsOf(await tester.advance('6s', HELD));
      expect(order.filter((id) => id.startsWith('keyed'))).toEqual(ids(5, 'keyed'));
    });

    it('keep their order when a batch whose process crashed has a message on its last attempt', async () => {
      const hang = () => new Promise(() => {});
      const app = await bootFleet(backend, () => [batchHandler('default', hang, { size: 3 })], {
        options: { retry: { attempts: 5, delay: '10s', maxDelay: '10s' } },
      });
      await app.store(['a', { id: 'b', retry: { attempts: 2 } }, 'c'], K);
      await app.pass();
      crash(app);

      const calls = [];
      const failFirst = (items) => {
        calls.push(items.map(({ context }) => context.id).join(''));
        if (calls.length === 1) throw new Error('It failed.');
      };
      const retry = { attempts: 5, delay: '10s', maxDelay: '10s' };
      await app.join([batchHandler('default', failFirst, { size: 3, retry })]);
      await app.tester.advance('2m', HELD);
      expect(calls).toEqual(['a', 'a', 'b', 'c']);
    });

    it('run the rest of a crashed batch beside the part that has restarted, if perKey.concurrency allows', async () => {
      const options = { size: 3, perKey: { concurrency: 2 } };
      const calls = [];
      const hang = (items) => {
        calls.push(items.map(({ context }) => context.id).join(''));
        return new Promise(() => {});
      };
      const app = await bootFleet(backend, () => [batchHandler('default', hang, options)]);
      await app.store([{ id: 'a', retry: { attempts: 5 } }, 'b'], K);
      await app.pass();
      crash(app);

      await app.join([batchHandler('default', hang, options)]);
      await app.tester.advance('70s', HELD);
      expect(calls).toEqual(['ab', 'a', 'b']);
    });

    it('run one at a time after a deploy lowers their concurrency, also across a replace', async () => {
      const { store, pass, join, close } = await start(gates().handle, {
        perKey: { concurrency: 3 },
      });
      await store(ids(6), K);
      await pass();
      await close();

      const calls = gates();
      const { pitstop } = await join([handler('default', calls.handle)]);
      await pass('2m');
      expect(calls.running()).toEqual(['m0000']);
      await pitstop.store({}, { id: 'm0000', ...K });
      await pass('5s');
      expect(calls.running()).toEqual(['m0000']);
      calls.end('m0000');
      await pass('5s');
      expect(calls.running()).toEqual(['m0001']);
    });

    it('run more at once after a deploy raises their concurrency', async () => {
      const { store, pass, join, close } = await start(gates().handle);
      await store(ids(200), K);
      await pass();
      await close();

      const calls = gates();
      await join([handler('default', calls.handle, { perKey: { concurrency: 8 } })]);
      await pass('65s');
      expect(calls.running().sort()).toEqual(ids(8));
    });

    it("go on within a minute of a deploy that drops ifDead: 'hold'", async () => {
      const { store, pass, join, close } = await start(die, { perKey: { ifDead: 'hold' } });
      await store(['a', 'b'], K);
      expect(idsOf(await pass('190m'))).toEqual(['a']);
      await close();

      await join([handler('default', () => {})]);
      expect(idsOf([...(await pass('20s')), ...(await pass('1s'))])).toEqual(['b']);
    });

    it("keep a dead message that blocks them under ifDead: 'hold', whatever keepDead says", async () => {
      const options = { perKey: { ifDead: 'hold' }, keepDead: '1h' };
      const { store, pass, pitstop } = await start(die, options);
      await store([{ id: 'a', ...K }, { id: 'b', ...K }, 'plain']);
      await pass('3h');
      expect(idsOf((await pitstop.list()).items).sort()).toEqual(['a', 'b']);
    });

    it('let a debounced message keep its place once it reaches maxWait, even if the line never empties', async () => {
      const calls = gates();
      const { store, pass } = await start(calls.handle);
      await store(ids(12), K);
      for (let second = 0; second < 20 && !calls.started.includes('debounce'); second++) {
        await store([`later${second}`, { id: 'debounce', in: '500ms', maxWait: '1s' }], K);
        await pass('1s');
        calls.end(calls.running()[0]);
      }
      expect(calls.started.indexOf('debounce')).toBeGreaterThanOrEqual(12);
      expect(calls.started.indexOf('debounce')).toBeLessThanOrEqual(14);
    });

    it('read none of the messages that are not due when they deliver one that is', async () => {
      const { store, pass, storage } = await start(() => {});
      await store(ids(300).map((id) => ({ id, key: id, in: '1 day' })));
      await pass();
      const peeks = recordCalls(storage, ['peek']);
      await store(['now'], K);
      expect(idsOf(await pass())).toEqual(['now']);
      expect(peeks.flatMap(({ result }) => result).length).toBeLessThan(10);
    });
  });
}
