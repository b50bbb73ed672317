import {
  bootFake,
  handler,
  HELD,
  holding,
  MINUTE,
  offsets,
  SECOND,
  times,
} from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { describeWithReleases, released } from '../../support/released.js';

const old = {
  name: 'a backend of 0.1.0',
  describe: describeWithReleases,
  create: async () => () => new released.MemoryStorage(),
};

for (const backend of [...backends, old]) {
  backend.describe(`messages back from a crash on their last attempt, on ${backend.name}`, () => {
    async function afterCrash(count, handle, options = {}) {
      const storage = (await backend.create())();
      const failsOnce = ({ fails }, { attempt }) => fails && attempt === 1 && Promise.reject('no');
      const app = await bootFake({
        storage,
        options: { autoStart: false, retry: { attempts: 2, maxDelay: '1s' }, ...options },
        providers: [
          handler('slow', (message, context) => !message.quick && handle(message, context)),
          handler('other', failsOnce),
        ],
      });
      await app.pitstop.storeMany(times(count, (id) => ({ message: { id }, topic: 'slow' })));
      const now = app.tester.now.getTime();
      const quotas = [{ topic: 'slow', slots: count, ahead: 0 }];
      await storage.claim({ quotas, token: 'crashed', now, leaseEnd: now + MINUTE });
      app.tester.skip('1m');
      return { ...app, storage };
    }

    it('start one at a time, while the messages and retries of other topics stay on time', async () => {
      const held = holding();
      const { pitstop, tester } = await afterCrash(5, held.handle);
      await pitstop.storeMany(
        times(12, (n) => ({ message: { fails: n === 4 }, topic: 'other', in: n * SECOND })),
      );
      await pitstop.start();
      const happened = await tester.advance('2.9s', HELD);
      expect(held.calls).toHaveLength(1);
      happened.push(...(await tester.advance('9.1s', HELD)));
      expect(held.calls.map(({ context }) => context.attempt)).toEqual([2, 2, 2, 2, 2]);
      expect(offsets(happened)).toEqual(
        [0, 1, 2, 3, 4, 5, 5, 6, 7, 8, 9, 10, 11].map((second) => MINUTE + second * SECOND),
      );
    });

    it('are not leased while another of them runs, however many there are', async () => {
      const atStake = [];
      const app = await afterCrash(
        12,
        async () =>
          atStake.push((await app.pitstop.list()).items.filter((item) => item.attempts > 1).length),
        { concurrency: 3 },
      );
      await app.pitstop.start();
      expect(await app.tester.advance(0)).toHaveLength(12);
      expect(atStake).toEqual(times(12, () => 1));
    });

    it('are given back on stop, without using their last attempt', async () => {
      const held = holding();
      const { pitstop, tester } = await afterCrash(3, held.handle, { drainTime: '1m' });
      await pitstop.start();
      await tester.advance(0, HELD);
      const stopping = pitstop.stop();
      held.calls[0].finish();
      await stopping;
      expect((await pitstop.list()).items).toMatchObject(
        times(2, () => ({ state: 'scheduled', attempts: 1 })),
      );
    });

    if (backend === old) return;

    it('delay no other message of their own topic', async () => {
      const { pitstop, tester } = await afterCrash(5, holding().handle);
      await pitstop.start();
      await tester.advance('1s', HELD);
      await pitstop.store({ id: 'quick', quick: true }, { topic: 'slow' });
      expect(await tester.advance(0, HELD)).toMatchObject([{ id: 'quick', outcome: 'acked' }]);
    });
  });
}
