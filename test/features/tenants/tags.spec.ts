import { MemoryStorage, UnrecoverableError } from '../../../src/index.js';
import { at, bootFake, handler, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, idsOf, stepsHandler } from '../support.js';

const die = () => Promise.reject(new UnrecoverableError('Down'));

for (const backend of backends) {
  backend.describe(`tags on ${backend.name}`, () => {
    it('select messages and history, and pass to all that stems from a message', async () => {
      const flow = ({ children }) =>
        children('all', [{ topic: 'dies', message: {}, tags: ['own'] }]).then(die);
      const { pitstop, pass, store } = await bootFleet(
        backend,
        () => [stepsHandler(flow), handler('dies', die, { onDead: 'unhandled' })],
        { options: { keepHistory: '1 day' } },
      );
      const tags = ['tenant:7', 42];
      await store([{ id: 'parent', topic: 'flow', tags }]);
      await store([{ id: 'schedule', topic: 'dies', every: '1h', tags }]);
      await store([{ id: 'other', topic: 'dies', tags: ['tenant:77'] }]);
      await pass('1h');

      const { items } = await pitstop.list({ tag: 'tenant:7' });
      expect(items.map(({ topic, tags }) => `${topic} ${tags}`).sort()).toEqual([
        ...['dies tenant:7,42', 'dies tenant:7,42', 'dies tenant:7,42,own', 'flow tenant:7,42'],
        ...['unhandled tenant:7,42', 'unhandled tenant:7,42,own'],
      ]);
      const history = async (filter) =>
        (await pitstop.history({ tag: 42, outcome: 'dead', ...filter })).items;
      expect(await history({})).toHaveLength(3);
      expect(await history({ from: at(1) })).toMatchObject([
        { id: 'schedule', tags: ['tenant:7', '42'] },
      ]);
      expect(await history({ to: at(3_600_000) })).toHaveLength(2);

      await pitstop.pause('dies');
      expect(await pitstop.retryDead({ tag: 'own', id: 'other' })).toBe(0);
      expect(await pitstop.retryDead({ tag: 'own' })).toBe(1);
      expect(await pitstop.removeMany({ tag: 'tenant:7' })).toBe(6);
      expect(idsOf((await pitstop.list({ topic: 'dies' })).items)).toEqual(['other']);
    });
  });
}

describe('tags', () => {
  it('change with a schedule that is stored again, which does not count as an edit', async () => {
    const { pitstop, tester } = await bootFake();
    const store = (tags) => pitstop.store({}, { id: 's', every: '1h', tags });
    const { dueAt } = await store(['a']);
    await tester.advance('10m');
    await store(['b']);
    expect(await pitstop.get('s')).toMatchObject({ dueAt, tags: ['b'] });
    await store([]);
    expect(await pitstop.get('s')).not.toHaveProperty('tags');
    await pitstop.remove('s');
  });

  it.each([
    ['up to 8 `tags`, and this one has 9', times(9, String)],
    ['cannot be a tag: it is empty', ['']],
    ['undefined cannot be a tag', [undefined]],
    ['cannot be a tag: it is of another type', [{ $ne: null }]],
    ['reserved for Pitstop', ['pitstop:key:x']],
    ['`tags` must be a list', 'tenant:7'],
  ])('are refused with: %s', async (text, tags) => {
    const { pitstop } = await bootFake();
    await expect(pitstop.store({}, { tags })).rejects.toThrow(text);
    expect((await pitstop.list()).items).toEqual([]);
  });

  it('are no filter on a backend that would ignore them', async () => {
    const storage = Object.assign(new MemoryStorage(), { indexTags: undefined });
    const { pitstop } = await bootFake({ storage, providers: [handler('default', die)] });
    await pitstop.store({}, { id: 'a', in: '1h', tags: ['t'] });
    for (const call of ['list', 'removeMany', 'retryDead', 'purge']) {
      await expect(pitstop[call]({ tag: 'x' })).rejects.toThrow('needs a backend with `indexTags`');
    }
    expect(await pitstop.get('a')).toMatchObject({ tags: ['t'] });
  });
});
