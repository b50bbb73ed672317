// Two turns of a key may both set a message aside, and the slower write may arrive at any later
// moment. Each test lets a late write land just before or after another one.
import { Format } from '../../../src/storage/formats.js';
import { Standing } from '../../../src/storage/record.js';
import { batchHandler, handler } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, idsOf } from '../support.js';

const ANY_TIME = { from: 0, to: Date.parse('3000-01-01') };
const ASIDE = { ...ANY_TIME, set: { format: Format.arrived, standing: Standing.aside } };
const PER_KEY = { perKey: { concurrency: 2 } };

/**
 * Lets `around` make the first matching call of a storage method. The result's `hasHappened` says
 * whether there has been such a call.
 */
function intercept(storage, method, matches, around) {
  const original = storage[method].bind(storage);
  const state = { hasHappened: false };
  storage[method] = (records, ...rest) => {
    if (state.hasHappened || !matches(rest[0])) return original(records, ...rest);
    state.hasHappened = true;
    return around(records, () => original(records, ...rest));
  };
  return state;
}

const failOnce = (_, { attempt }) => attempt === 1 && Promise.reject(new Error('Not yet.'));
const ackedIn = (happened) => idsOf(happened.filter(({ outcome }) => outcome === 'acked')).sort();

for (const backend of backends) {
  backend.describe(`a late write loses no message of a key, on ${backend.name}`, () => {
    it('if it sets the message aside just before the message is lined up', async () => {
      const { store, pass, storage } = await bootFleet(backend, () => [
        handler('default', () => {}, PER_KEY),
      ]);
      const late = intercept(
        storage,
        'mark',
        ({ set }) => set.format === Format.lined,
        (records, proceed) => storage.mark(records, ASIDE).then(proceed),
      );
      await store(['a', 'b'], { key: 'k', in: '1s' });
      expect(ackedIn(await pass('5s'))).toEqual(['a', 'b']);
      expect(late.hasHappened).toBe(true);
    });

    it('if it sets the message aside just before the message is leased behind another', async () => {
      const failFirstBatch = (items) => failOnce({}, items.at(-1).context);
      const { store, pass, storage } = await bootFleet(backend, () => [
        batchHandler('default', failFirstBatch, { size: 2 }),
      ]);
      const late = intercept(
        storage,
        'take',
        ({ behind }) => behind,
        (records, proceed) => storage.mark(records, ASIDE).then(proceed),
      );
      await store(['a', 'b'], { key: 'k', in: '1s' });
      expect(ackedIn(await pass('1m'))).toEqual(['a', 'b']);
      expect(late.hasHappened).toBe(true);
    });

    it('if 0.2.0 has let it hide the message, and the id is stored again', async () => {
      const { store, pass, storage } = await bootFleet(backend, () => [
        handler('default', () => {}, PER_KEY),
      ]);
      await store(['a'], { key: 'k', in: '1s' });
      const hidden = { ...ANY_TIME, set: { format: Format.lined, standing: Standing.aside } };
      await storage.mark([await storage.get('a')], hidden);
      expect(await pass('5s')).toEqual([]);
      await store(['a'], { key: 'k' });
      expect(ackedIn(await pass('1s'))).toEqual(['a']);
    });

    it('if it lines the message up just after the message has got its standing back', async () => {
      const { store, pass, storage } = await bootFleet(backend, () => [
        handler('default', failOnce, PER_KEY),
      ]);
      const lined = { ...ANY_TIME, set: { format: Format.lined } };
      const late = intercept(
        storage,
        'mark',
        ({ set }) => set.standing === Standing.waiting,
        (records, proceed) => proceed().finally(() => storage.mark(records, lined)),
      );
      await store(['a', 'b'], { key: 'k', in: '1s' });
      expect(ackedIn(await pass('1m'))).toEqual(['a', 'b']);
      expect(late.hasHappened).toBe(true);
    });
  });
}
