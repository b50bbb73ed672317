import { setImmediate } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { jest } from '@jest/globals';
import { bootFake, HELD, times } from '../../support/app.js';
import { stepsHandler } from '../support.js';

async function collectGarbage() {
  setFlagsFromString('--expose-gc');
  // A `WeakRef` keeps its target until the turn of the event loop has ended.
  await setImmediate();
  runInNewContext('gc')();
}

describe.each([
  ['with no timeout', {}],
  ['with a timeout', { timeout: '1h' }],
])('the signal of a step %s', (_, options) => {
  it('does not keep a listener in memory after its message is acked', async () => {
    const listeners = [];
    const listen = ({ signal }) => {
      const listener = () => {};
      listeners.push(new WeakRef(listener));
      signal.addEventListener('abort', listener);
    };
    const providers = [stepsHandler(({ step }) => step('listen', listen, options))];
    const { pitstop, tester } = await bootFake({ providers });
    for (let count = 0; count < 10; count++) {
      await pitstop.store({}, { topic: 'flow' });
      await tester.advance(0);
    }
    await collectGarbage();
    // Some variable may still refer to the latest delivery, so only the earlier ones are checked.
    expect(listeners.slice(0, 5).map((each) => each.deref())).toEqual(times(5, () => undefined));
  });

  it('is aborted with its delivery, even if it is first read later, in any number of steps', async () => {
    const tries = [];
    const hang = (details) => new Promise(() => tries.push(details));
    const flow = ({ step }) => Promise.all(times(30, (n) => step(`step ${n}`, hang, options)));
    const { pitstop, tester } = await bootFake({ providers: [stepsHandler(flow)] });
    await pitstop.store({}, { id: 'a', topic: 'flow' });
    await tester.advance(0, HELD);
    const early = tries.slice(0, 20).map(({ signal }) => signal);
    const onAbort = jest.fn();
    for (const signal of early) signal.addEventListener('abort', onAbort);

    await pitstop.remove('a');
    expect(onAbort).toHaveBeenCalledTimes(20);
    const codes = tries.map(({ signal }) => signal.reason.code);
    expect(codes).toEqual(times(30, () => 'PITSTOP_LEASE_LOST'));
  });
});
