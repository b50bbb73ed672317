import { MemoryStorage } from '../../src/index.js';
import { all, boot, bootFake, handler, HELD, holding, times } from '../support/app.js';
import { backends } from '../support/backends.js';

for (const { name, describe, create } of backends) {
  describe(`runDue on ${name}`, () => {
    it('delivers what is due at the call, writes the outcomes, and leaves the rest', async () => {
      const handle = async ({ id }) => {
        if (id === 'fails') throw new Error('No luck');
        if (id === 'chains') await pitstop.store({ id: 'chained' }, { in: 1 });
      };
      const { pitstop, events, runtime } = await boot({
        options: { storage: (await create())(), autoStart: false, retry: { delay: 1 } },
        providers: [handler('default', handle)],
      });
      const [acked, nacked] = [all(events, 'acked'), all(events, 'nacked')];
      await pitstop.storeMany(times(300, () => ({ message: {} })));
      for (const id of ['fails', 'chains']) await pitstop.store({ id }, {});
      await pitstop.store({ id: 'later' }, { in: '1h' });
      await pitstop.store({ id: 'unhandled' }, { topic: 'other' });

      await pitstop.runDue();
      expect([acked.length, nacked.length, runtime.engine.state]).toEqual([301, 1, 'stopped']);
      const left = (await pitstop.list()).items.map(({ id }) => id);
      expect(left.sort()).toEqual(['chained', 'fails', 'later', 'unhandled']);

      await pitstop.runDue();
      expect([acked.length, nacked.length]).toEqual([302, 2]);
    });
  });
}

describe('runDue', () => {
  const options = { autoStart: false, concurrency: 1 };

  it("catches up a schedule with missed: 'all', and skips a paused topic", async () => {
    const providers = [
      handler('a', () => {}, { every: '1h', missed: 'all' }),
      handler('b', () => {}, { every: '1h' }),
    ];
    const { pitstop, tester, events } = await bootFake({ options, providers });
    const acked = all(events, 'acked');
    await pitstop.pause('b');
    tester.skip('3h');
    await Promise.all([pitstop.runDue(), pitstop.runDue()]);
    expect(acked.map(({ topic }) => topic)).toEqual(['a', 'a', 'a']);
    expect(await tester.advance('1d')).toHaveLength(3);
  });

  it('starts no handler after its timeout, and waits for those that are running', async () => {
    const held = holding();
    const { pitstop, tester } = await bootFake({
      options,
      providers: [handler('default', held.handle)],
    });
    await pitstop.storeMany(times(3, () => ({ message: {} })));
    let resolved = false;
    const running = pitstop.runDue({ timeout: '10s' }).then(() => (resolved = true));
    const { finish, context } = await held.call(0);
    await tester.advance('1m', HELD);
    expect([resolved, context.signal.aborted]).toEqual([false, false]);
    finish();
    await running;
    expect((await pitstop.list()).items.map(({ attempts }) => attempts)).toEqual([0, 0]);
  });

  it('does not stop an engine that the app has started', async () => {
    const { pitstop, events, tester } = await bootFake({
      providers: [handler('default', () => {})],
    });
    const acked = all(events, 'acked');
    await pitstop.storeMany([...times(50, () => ({ message: {} })), { message: {}, in: '1h' }]);
    await pitstop.runDue();
    expect(acked).toHaveLength(50);
    await tester.advance('1h');
    expect(acked).toHaveLength(51);
  });

  it('returns when the app closes', async () => {
    const held = holding();
    const { pitstop, close } = await bootFake({
      options,
      providers: [handler('default', held.handle)],
    });
    await pitstop.store({}, {});
    const running = pitstop.runDue();
    await held.call(0);
    await close();
    await expect(running).resolves.toBeUndefined();
  });

  it('rejects when the database fails, before the boot, and for a wrong option', async () => {
    const storage = new MemoryStorage();
    const { pitstop, app } = await bootFake({
      options,
      storage,
      init: false,
      providers: [handler('default', () => {})],
    });
    await expect(pitstop.runDue()).rejects.toThrow('has booted');
    await app.init();
    await expect(pitstop.runDue({ timeout: '30' })).rejects.toThrow('has no unit');
    storage.nextDue = () => Promise.reject(new Error('It is away'));
    await expect(pitstop.runDue()).rejects.toMatchObject({ code: 'PITSTOP_STORAGE' });
  });
});
