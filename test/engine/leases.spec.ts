import { PitstopTester } from '../../src/testing/index.js';
import { boot, bootFake, handler, HELD, holding, outcomes, T0 } from '../support/app.js';
import { backends } from '../support/backends.js';

for (const backend of backends) {
  backend.describe(`leases on ${backend.name}`, () => {
    let client;
    beforeEach(async () => (client = await backend.create()));
    const start = (held, now = T0) =>
      bootFake({
        now,
        storage: client(),
        options: { lockTime: '1s' },
        providers: [handler('default', held.handle)],
      });

    it('are renewed for as long as the handler runs', async () => {
      const held = holding();
      const { pitstop, tester } = await start(held);
      await pitstop.store({ id: 'a' }, {});
      expect(await tester.advance('5s', HELD)).toEqual([]);
      const rival = await start(held, T0 + 5000);
      await rival.tester.advance(0, HELD);
      expect(held.calls).toHaveLength(1);
      expect(held.calls[0].context.signal.aborted).toBe(false);
    });

    it.each(['before', 'after'])(
      'that another process has claimed ignore an ack sent %s the old holder notices',
      async (when) => {
        const [first, second] = [holding(), holding()];
        const sleeper = await start(first);
        await sleeper.pitstop.store({ id: 'a' }, {});
        const { context, finish } = await first.call(0);
        const rival = await start(second, T0 + 1000);
        expect((await second.call(0)).context).toMatchObject({
          attempt: 2,
          deliveryKey: context.deliveryKey,
        });

        if (when === 'before') finish();
        sleeper.tester.skip('1s');
        expect(
          outcomes(await sleeper.tester.advance(0, { waitForHandlers: when === 'before' })),
        ).toEqual(['leaseLost']);
        expect(context.signal.aborted).toBe(when === 'after');
        finish();
        await sleeper.tester.advance(0);
        expect(await rival.pitstop.get('a')).toMatchObject({ state: 'running', attempts: 2 });
      },
    );
  });
}

it('a lease that expired while the process was suspended is kept if no other process claimed it', async () => {
  const held = holding();
  const tester = new PitstopTester({ now: T0 });
  const { pitstop } = await boot({
    tester,
    options: { lockTime: '1s', concurrency: 1 },
    providers: [handler('default', held.handle)],
  });
  await pitstop.store({}, {});
  await held.call(0);
  tester.skip('1m');
  await tester.advance('1s', HELD);
  held.calls[0].finish();
  expect(outcomes(await tester.advance('1m'))).toEqual(['acked']);
});

it("a running handler's lease is renewed apart from those that race with their acks", async () => {
  const held = holding();
  const { pitstop, tester, runtime } = await bootFake({
    options: { lockTime: '1s' },
    providers: [handler('default', ({ id }) => id === 'running' && held.handle({ id }, {}))],
  });
  const { storage } = runtime.requests;
  const [settle, renew, batches] = [storage.settle.bind(storage), storage.renew.bind(storage), []];
  storage.settle = (leases) =>
    leases.some(({ id }) => id === 'ended') ? Promise.reject(new Error('No.')) : settle(leases);
  storage.renew = (leases, leaseEnd) => {
    batches.push(leases.map(({ id }) => id));
    return renew(leases, leaseEnd);
  };

  await pitstop.storeMany([{ message: { id: 'ended' } }, { message: { id: 'running' } }]);
  await tester.advance(600, HELD);
  storage.settle = settle;
  expect(batches.sort()).toEqual([['ended'], ['running']]);
});
