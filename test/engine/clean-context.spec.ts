import { AsyncLocalStorage } from 'node:async_hooks';
import { bootFake, handler, outcomes, times } from '../support/app.js';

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
