// The effects of a removal on keys, on children and on handlers that are running.
import { UnrecoverableError } from '../../../src/index.js';
import { handler, HELD, holding, outcomes } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, crash, delayAnswer, idsOf, stepsHandler } from '../support.js';

const ENDED = { every: '1h', start: '2026-01-01T00:00Z', end: '2026-01-02T00:00Z' };
const LATER = { topic: 'leaf', message: {}, in: '1h' };

for (const backend of backends) {
  backend.describe(`removals, on ${backend.name}`, () => {
    /** A parent with `depth` levels of descendants, the last of which is due in an hour. */
    async function family(depth) {
      const flow = ({ children }, { levels }) =>
        children('all', [levels > 1 ? { topic: 'flow', message: { levels: levels - 1 } } : LATER]);
      const app = await bootFleet(backend, () => [stepsHandler(flow), handler('leaf', () => {})]);
      await app.pitstop.store({ levels: depth }, { id: 'parent', topic: 'flow' });
      await app.pass();
      const stored = async () => (await app.pitstop.list()).items;
      expect(await stored()).toHaveLength(depth + 1);
      return { ...app, stored };
    }

    it('free the key of a message that an ended schedule replaces', async () => {
      const die = (_, { id }) => id === 'a' && Promise.reject(new UnrecoverableError());
      const { store, pass } = await bootFleet(backend, () => [
        handler('default', die, { perKey: { ifDead: 'hold' } }),
      ]);
      await store(['a', 'b'], { key: 'k' });
      expect(outcomes(await pass())).toEqual(['dead']);
      await store(['a'], ENDED);
      expect(idsOf(await pass())).toEqual(['b']);
    });

    it('leave a child dead, and do not run it again, if its process crashes after it reports its death', async () => {
      const heard = [];
      const flow = async ({ children }) => {
        heard.push(...(await children('all', [{ topic: 'leaf', message: {} }])));
      };
      let calls = 0;
      const dieOnce = () => {
        calls++;
        if (calls === 1) throw new UnrecoverableError('It gave up.');
      };
      const providers = () => [stepsHandler(flow), handler('leaf', dieOnce)];
      const app = await bootFleet(backend, providers);
      const isReport = ([{ entries }]) => entries[0]?.kind === 'child';
      const report = delayAnswer(app.storage, 'amend', isReport);
      await app.pitstop.store({}, { topic: 'flow' });
      await report.applied;
      app.storage.settle = () => Promise.reject(new Error('The process is gone.'));
      crash(app);
      report.release();
      await app.close();
      delete app.storage.settle;

      const { pitstop } = await app.join(providers());
      await app.tester.advance('20m', HELD);
      expect([calls, heard]).toMatchObject([1, [{ outcome: 'dead' }]]);
      expect((await pitstop.list()).items).toMatchObject([{ topic: 'leaf', state: 'dead' }]);
      await pitstop.retryDead({ topic: 'leaf' });
      await app.tester.advance(0, HELD);
      expect([calls, (await pitstop.list()).items]).toEqual([2, []]);
    });

    it('delete the descendants of a parent that an ended schedule replaces', async () => {
      const { store, stored } = await family(2);
      await store(['parent'], { topic: 'flow', ...ENDED });
      expect(await stored()).toEqual([]);
    });

    it('leave the period of oncePer running when an ended schedule replaces its message', async () => {
      const { store } = await bootFleet(backend, () => []);
      await store(['a'], { oncePer: '1 day' });
      await store(['a'], ENDED);
      expect(await store(['a'], { oncePer: '1 day' })).toMatchObject([{ kept: true }]);
    });

    it('keep every descendant from running even if a crash interrupts them after the parent is deleted', async () => {
      const { storage, pass, stored } = await family(3);
      await storage.remove(['parent']);
      expect((await pass('7h')).filter(({ topic }) => topic === 'leaf')).toEqual([]);
      expect(await stored()).toEqual([]);
    });

    it('make no other caller wait for their effects', async () => {
      const { pitstop, store, storage, stored } = await family(1);
      await store(['other'], { in: '1h' });
      const ofChildren = delayAnswer(storage, 'removeMany');
      // These two removes are sent in one batch of writes.
      const removing = pitstop.remove('parent');
      expect(await pitstop.remove('other')).toBe(true);
      await ofChildren.applied;
      await store(['new', 'new'], { in: '1h' });
      expect(await pitstop.remove('new')).toBe(true);
      ofChildren.release();
      expect([await removing, await stored()]).toEqual([true, []]);
    });

    it('abort no version that was stored while their answer was on its way', async () => {
      const held = holding();
      const app = await bootFleet(backend, () => [handler('default', held.handle)]);
      const other = await app.join([]);
      await app.store(['x'], { in: '1h' });
      const removal = delayAnswer(app.storage, 'remove');
      const removing = app.pitstop.remove('x');
      await removal.applied;
      await other.pitstop.store({}, { id: 'x' });
      app.runtime.engine.wake({ topic: 'default' });
      const { context, finish } = await held.call(0);

      removal.release();
      expect([await removing, context.signal.aborted]).toEqual([true, false]);
      finish();
      expect(outcomes(await app.pass())).toEqual(['acked']);
    });
  });
}
