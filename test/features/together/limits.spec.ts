// Limits and holds beside the other features, and the records that they leave.
import { SnoozeError } from '../../../src/index.js';
import { handler, next, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, crash, delayAnswer, gates, idsOf } from '../support.js';

const HOURLY = { perTopic: { rate: { max: 10, per: '1h' } } };

for (const backend of backends) {
  backend.describe(`limits, on ${backend.name}`, () => {
    it('lose a small share of a rate in a crash, and never exceed it', async () => {
      const app = await bootFleet(backend, () => [handler('default', gates().handle, HOURLY)]);
      await app.store(['first']);
      await app.pass();
      crash(app);

      const { pitstop } = await app.join([handler('default', () => {}, HOURLY)]);
      await pitstop.storeMany(times(20, () => ({ message: {} })));
      const acked = (await app.pass('59m')).filter(({ outcome }) => outcome === 'acked');
      expect(acked.length).toBeGreaterThanOrEqual(8);
      expect(acked.length).toBeLessThanOrEqual(9);
    });

    it('delay no other topic while their ledger is slow', async () => {
      const providers = () => [handler('limited', () => {}, HOURLY), handler('other', () => {})];
      const { store, storage, events, pass } = await bootFleet(backend, providers);
      const ledger = delayAnswer(storage, 'swap', (id) => id === 'pitstop:limit:limited');
      await store([{ id: 'limited', topic: 'limited' }]);
      await ledger.applied;
      const [acked] = await Promise.all([
        next(events, 'acked'),
        store([{ id: 'b', topic: 'other' }]),
      ]);
      expect(idsOf(acked)).toEqual(['b']);
      ledger.release();
      expect(idsOf(await pass())).toContain('limited');
    });

    it('refuse the removal of their ledger, and delete it when it no longer counts', async () => {
      const { store, pass, pitstop, storage } = await bootFleet(backend, () => [
        handler('*', () => {}, HOURLY),
      ]);
      const topics = times(30, (n) => `t${n}`);
      const ledgers = () => storage.peek({ ids: topics.map((topic) => `pitstop:limit:${topic}`) });
      await store(topics.map((topic) => ({ id: topic, topic })));
      await pass('59m');
      for (const id of ['pitstop:limit:t0', 'pitstop:hold:t0', 'pitstop:turn:a:0']) {
        await expect(pitstop.remove(id)).rejects.toThrow(/Pitstop's own records/);
      }
      expect(await ledgers()).toHaveLength(30);
      await pass('15m');
      expect(await ledgers()).toEqual([]);
    });

    it('let resume end a hold in every process', async () => {
      const holdFirst = (_, { id }) => {
        if (id === 'a') throw new SnoozeError('1 day', { holds: 'topic' });
      };
      const { store, pass, join, pitstop, storage } = await bootFleet(
        backend,
        () => [handler('default', holdFirst)],
        { replicas: 2 },
      );
      await store(['a']);
      await pass();
      await store(['b']);
      expect(await pass('1h')).toEqual([]);
      expect((await pitstop.get('b')).blockedBy).toEqual({ reason: 'hold' });

      await (await join([])).pitstop.resume('default');
      expect(idsOf(await pass('2s'))).toEqual(['b']);
      const ids = ['pitstop:hold:default', 'pitstop:wake:default'];
      expect(await storage.peek({ ids })).toEqual([]);
    });
  });
}
