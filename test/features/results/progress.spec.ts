import { batchHandler, bootFake, handler, HELD, holding } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, recordCalls, stepsHandler } from '../support.js';

const progressOf = async (pitstop, id) => (await pitstop.get(id)).progress;

for (const backend of backends) {
  backend.describe(`progress on ${backend.name}`, () => {
    it('is shown by get, and does not undo a pause that came while the handler ran', async () => {
      const held = holding();
      const { pitstop, pass } = await bootFleet(backend, () => [handler('export', held.handle)]);
      await pitstop.store({}, { id: 'a', topic: 'export' });
      await pass();
      const { context, fail } = await held.call(0);
      await pitstop.pause({ id: 'a' });
      await context.progress({ $rows: 1 });
      expect(await pitstop.get('a')).toMatchObject({ progress: { $rows: 1 }, paused: true });

      fail(new Error('Later'));
      await pass('1h');
      expect(held.calls).toHaveLength(1);
      await pitstop.store({}, { id: 'a', topic: 'export' });
      expect(await progressOf(pitstop, 'a')).toBeNull();
    });
  });
}

describe('progress', () => {
  const report = async ({ progress }) => {
    for (let row = 1; row <= 500; row++) await progress(row);
  };
  const handlers = {
    'a plain handler that fails': handler('export', async (_, context) => {
      await report(context);
      throw new Error('Later');
    }),
    'a handler with steps that fails': stepsHandler(
      (context) => report(context).then(() => Promise.reject(new Error('Later'))),
      {},
      'export',
    ),
    'a handler with steps that sleeps': stepsHandler(
      (context) => report(context).then(() => context.sleep('later', '1h')),
      {},
      'export',
    ),
  };

  it.each(Object.keys(handlers))('of %s is merged, and its last value is kept', async (name) => {
    const { pitstop, storage, pass } = await bootFleet(backends[0], () => [handlers[name]]);
    const writes = recordCalls(storage, ['amend']);
    await pitstop.store({}, { id: 'a', topic: 'export' });
    await pass();
    expect(await progressOf(pitstop, 'a')).toBe(500);
    expect(writes.length).toBeLessThan(10);
  });

  it('writes the latest of frequent values within a quarter of a second', async () => {
    const held = holding();
    const { pitstop, tester } = await bootFake({ providers: [handler('default', held.handle)] });
    await pitstop.store({ id: 'a' }, {});
    await tester.advance(0, HELD);
    const { context } = await held.call(0);
    await report(context);
    await tester.advance(250, HELD);
    expect(await progressOf(pitstop, 'a')).toBe(500);
    expect(() => context.progress(NaN)).toThrow('`progress` is NaN');
  });

  it('belongs to one item of a batch, and to one occurrence of a schedule', async () => {
    const batch = async (items) => {
      for (const { context } of items) await context.progress(context.id);
      throw new Error('Later');
    };
    const { pitstop, tester } = await bootFake({
      providers: [batchHandler('batch', batch), handler('tick', (_, { progress }) => progress(1))],
    });
    await pitstop.storeMany(['a', 'b'].map((id) => ({ message: { id }, topic: 'batch' })));
    await pitstop.store({ id: 's' }, { topic: 'tick', every: '1s' });
    await tester.advance('1s');
    const values = await Promise.all(['a', 'b', 's'].map((id) => progressOf(pitstop, id)));
    expect(values).toEqual(['a', 'b', null]);
  });

  it('does nothing in a transactional handler', async () => {
    const handle = (_, { progress }) => progress(1).then(() => Promise.reject(new Error('Later')));
    const { pitstop, tester } = await bootFake({
      providers: [handler('default', handle, { transactional: true })],
    });
    await pitstop.store({ id: 'a' }, {});
    await tester.advance(0);
    expect(await pitstop.get('a')).toMatchObject({ attempts: 1, progress: null });
  });
});
