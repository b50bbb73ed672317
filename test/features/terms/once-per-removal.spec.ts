import { UnrecoverableError } from '../../../src/index.js';
import { handler } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, delayAnswer, gates } from '../support.js';

const ONCE = { oncePer: '1 day' };

for (const backend of backends) {
  async function start(handle: any = () => {}, options = {}) {
    const fleet = await bootFleet(backend, () => [handler('default', handle)], { options });
    const isKept = async () => (await fleet.store(['a'], ONCE))[0].kept;
    return { ...fleet, isKept };
  }

  backend.describe(`the period of oncePer, on ${backend.name}`, () => {
    it.each([{}, { key: 'k' }, { priority: 'low' }])(
      'outlasts removeMany, and leaves no record when it ends: %j',
      async (more) => {
        const { store, pitstop, pass, storage, isKept } = await start();
        await store(['a'], { ...ONCE, ...more, in: '1h' });
        expect(await pitstop.removeMany({ topic: 'default' })).toBe(1);
        expect(await pitstop.get('a')).toBeNull();
        expect((await pitstop.list()).items).toEqual([]);
        expect(await pass('23h')).toEqual([]);
        expect(await isKept()).toBe(true);

        expect(await pass('1h')).toEqual([]);
        expect(await storage.get('a')).toBeNull();
        expect(await isKept()).toBe(false);
      },
    );

    it('outlasts keepDead, and leaves no record when it ends', async () => {
      const die = () => Promise.reject(new UnrecoverableError('no'));
      const { store, pitstop, pass, storage, isKept } = await start(die, { keepDead: '1h' });
      await store(['a'], ONCE);
      await pass();
      expect(await pitstop.get('a')).toMatchObject({ state: 'dead' });
      await pass('3h');
      expect(await pitstop.get('a')).toBeNull();
      expect(await isKept()).toBe(true);

      await pass('21h');
      expect(await storage.get('a')).toBeNull();
    });

    it('outlasts the ack of a message that was removed as it ran', async () => {
      const gate = gates();
      const { store, pitstop, pass, isKept } = await start(gate.handle);
      await store(['a'], ONCE);
      await pass();
      expect(await pitstop.removeMany({ state: 'running' })).toBe(1);
      gate.end('a');
      await pass('1h');
      expect(await isKept()).toBe(true);
      expect(gate.started).toEqual(['a']);
    });

    it('outlasts a store of an ended schedule that began before it', async () => {
      const { store, join, storage, isKept } = await start();
      const other = await join([]);
      const read = delayAnswer(storage, 'get', (id) => id === 'a');
      const past = { every: '1h', start: '2020-01-01T00:00Z', end: '2020-01-02T00:00Z' };
      const ending = other.pitstop.store({}, { id: 'a', ...past });
      await read.applied;
      await store(['a'], ONCE);
      read.release();
      await ending;
      expect(await isKept()).toBe(true);
    });

    it('does not pass on the pause of a removed message, and is ended by remove', async () => {
      const { store, pitstop, pass, isKept } = await start();
      await store(['a'], { ...ONCE, in: '1h' });
      await pitstop.pause({ id: 'a' });
      await pitstop.removeMany({ topic: 'default' });
      expect(await isKept()).toBe(true);
      await store(['a']);
      expect(await pass()).toMatchObject([{ id: 'a', outcome: 'acked' }]);
      await pitstop.remove('a');
      expect(await isKept()).toBe(false);
    });
  });
}
