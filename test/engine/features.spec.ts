import { AsyncLocalStorage } from 'node:async_hooks';
import { bootFake, handler, next, outcomes, times } from '../support/app.js';

it('a feature meets a message at each seam, in order', async () => {
  const log = [];
  const { pitstop, tester, runtime } = await bootFake({
    providers: [handler('default', (_, context) => log.push(`handler ${context.tenant}`))],
  });
  let open = false;
  runtime.engine.use({
    admits: () => open,
    take: (claimed) => (claimed.forEach(({ id }) => log.push(`take ${id}`)), claimed),
    around: async (_, next) => (await next({ tenant: 7 }), log.push('around')),
    beforeSettle: async ([{ outcome, delivery }]) =>
      void log.push(`${outcome.kind} while ${(await pitstop.get(delivery.id)).state}`),
    released: ({ id }) => log.push(`released ${id}`),
  });
  await pitstop.store({ id: 'a' }, {});
  expect(await tester.advance('1h')).toEqual([]);

  open = true;
  runtime.engine.wake({ topic: 'default' });
  expect(outcomes(await tester.advance(0))).toEqual(['acked']);
  expect(log).toEqual(['take a', 'handler 7', 'around', 'ack while running', 'released a']);
});

it('an outcome is not written until what must go before it is', async () => {
  const { pitstop, events, runtime } = await bootFake({
    providers: [handler('default', () => {})],
  });
  let failing = true;
  runtime.engine.use({ beforeSettle: () => (failing ? Promise.reject('No.') : Promise.resolve()) });
  await Promise.all([next(events, 'parked'), pitstop.store({ id: 'a' }, {})]);
  expect(await pitstop.get('a')).toMatchObject({ state: 'running' });
  failing = false;
  expect(await next(events, 'acked')).toMatchObject([{ id: 'a', attempt: 1 }]);
});

it('each delivery and each event starts in a clean async context, whatever the last one entered', async () => {
  const tenant = new AsyncLocalStorage();
  const seen = [];
  const enter = (name) => (seen.push(tenant.getStore()), tenant.enterWith(name));
  const handle = async ({ n }) => {
    enter(`before ${n}`);
    await undefined;
    expect(tenant.getStore()).toBe(`before ${n}`);
    tenant.enterWith(`after ${n}`);
  };
  const { pitstop, events, tester } = await bootFake({
    options: { concurrency: 3 },
    providers: [handler('default', handle)],
  });
  events.on('acked', () => enter('listener'));
  await tenant.run('request', () => pitstop.storeMany(times(200, (n) => ({ message: { n } }))));
  expect(outcomes(await tester.advance(0))).toEqual(times(200, () => 'acked'));
  expect(seen).toEqual(times(400, () => undefined));
  tenant.disable();
});
