import { createHook } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { stepsHandler } from '../features/support.js';
import { bootFake, handler, HELD, holding } from '../support/app.js';

it('leaves no timer that keeps the process alive, even if the app is never closed', async () => {
  const timers = new Map();
  const hook = createHook({
    init: (id, type, _, timer) => type === 'Timeout' && timers.set(id, timer),
    destroy: (id) => timers.delete(id),
  }).enable();
  const providers = [
    handler('held', holding().handle, { perTopic: { concurrency: 1 } }),
    handler('report', () => undefined, { every: '1m', keepHistory: '1 day' }),
    stepsHandler(({ sleep }) => sleep('nap', '1 day')),
  ];
  const { pitstop, tester } = await bootFake({ providers });
  for (const topic of ['held', 'held', 'flow']) await pitstop.store({}, { topic });
  await pitstop.store({}, { topic: 'report', key: 'a' });
  await tester.advance('2m', HELD);
  // Node reports the end of a timer in a later tick.
  await setImmediate();
  await setImmediate();
  hook.disable();

  expect(timers.size).toBeGreaterThan(0);
  expect([...timers.values()].filter((timer) => timer.hasRef())).toHaveLength(0);
});
