// The effects of a removal on keys, on children and on handlers that are running.
import { UnrecoverableError } from '../../../src/index.js';
import { handler, holding, outcomes } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, delayAnswer, idsOf, stepsHandler } from '../support.js';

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
