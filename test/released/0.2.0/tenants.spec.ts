import { rawStores } from '../../features/tenants/raw-store.js';
import { boot, next } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { itWithReleases } from '../../support/load-release.js';
import { handlerMakers, old, present } from './versions.js';

const secretOf = (tenant) => `SECRET-OF-${tenant}`;

/** Has 0.2.0 write dead messages, dead occurrences, dead children, journals and history rows. */
async function fillWithOld(options) {
  const { onMessage } = handlerMakers(old);
  const die = ({ secret }) => Promise.reject(new old.UnrecoverableError(secret));
  const flow = async (message, { step, children }) => {
    await step('first', () => message.secret);
    await children('all', [
      { topic: 'dies', message },
      { topic: 'returns', message },
    ]);
  };
  const providers = [
    onMessage('dies', {}, die),
    onMessage('returns', {}, (message) => message),
    onMessage('flow', { steps: true }, flow),
  ];
  const older = await boot({ library: old, options: { ...options, drainTime: '5s' }, providers });
  const ends = [next(older.events, 'dead', 8), next(older.events, 'acked', 8)];
  const once = { every: '1h', start: new Date(Date.now() - 1_000), limit: 1, missed: 'all' };
  const keyed = [{ topic: 'dies' }, { topic: 'returns' }, { topic: 'returns', in: '1h' }];
  const all = [...keyed, { topic: 'flow' }, { topic: 'dies', ...once }];
  const entriesOf = (tenant, kinds, more?) =>
    kinds.map((kind, n) => ({
      id: `${tenant}:${n}`,
      message: { secret: secretOf(tenant) },
      ...kind,
      ...more,
    }));
  await older.pitstop.storeMany([
    ...entriesOf('prefixed', all),
    ...entriesOf('other', all),
    ...entriesOf('keyed', keyed, { key: 'k' }),
    ...entriesOf('otherKey', keyed, { key: 'kk' }),
  ]);
  await Promise.all(ends);
  await older.close();
}

for (const backend of backends.filter(({ name }) => name !== 'memory')) {
  backend.describe(`tenants and results beside 0.2.0, on ${backend.name}`, () => {
    itWithReleases('purge deletes what it stored, by id prefix and by key', async () => {
      const store = await rawStores[backend.name]();
      const options = { ...store.options, keepHistory: '1 day' };
      await fillWithOld(options);
      const countsOf = async () => {
        const text = await store.dump();
        const tenants = ['prefixed', 'keyed', 'other'];
        return tenants.map((tenant) => text.split(secretOf(tenant)).length - 1);
      };
      const before = await countsOf();
      expect(Math.min(...before)).toBeGreaterThan(5);

      const { pitstop } = await boot({ library: present, options });
      const { items } = await pitstop.history();
      const history = items.filter(({ message }) => message.secret === secretOf('prefixed')).length;
      expect(await pitstop.purge({ idPrefix: 'prefixed:' })).toEqual({ messages: 4, history });
      expect(await pitstop.purge({ key: 'k' })).toEqual({ messages: 2, history: 2 });
      expect(await countsOf()).toEqual([0, 0, before[2]]);
    });

    itWithReleases('it delivers a message with tags, and stores over a kept outcome', async () => {
      const { options } = await rawStores[backend.name]();
      const { pitstop } = await boot({ library: present, options });
      await pitstop.store({ n: 1 }, { id: 'a', in: '1h', keepResult: '1h' });
      await pitstop.remove('a');
      await pitstop.store({ n: 2 }, { id: 'b', tags: ['t'], keepResult: '1h' });

      const delivered = [];
      const handler = handlerMakers(old).onMessage('default', {}, ({ n }) => delivered.push(n));
      const older = await boot({
        library: old,
        options: { ...options, autoStart: false },
        providers: [handler],
      });
      await older.pitstop.store({ n: 3 }, { id: 'a', oncePer: '1h' });
      const acked = next(older.events, 'acked', 2);
      await older.pitstop.start();
      await acked;
      expect(delivered.sort()).toEqual([2, 3]);
      for (const id of ['a', 'b']) {
        const looking = pitstop.result(id, { timeout: 0 });
        await expect(looking).rejects.toMatchObject({ code: 'PITSTOP_NO_RESULT' });
      }
    });
  });
}
