// The faults of sagas that the simulation has found, each in its shortest form.
import { aborted, deferred, HELD } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { stepsHandler } from '../support.js';
import { effects, FLOW, start } from './support.js';

for (const backend of backends) {
  backend.describe(`on ${backend.name}`, () => {
    it('a running message that is paused and resumed keeps its format and its lease', async () => {
      const gate = deferred();
      const { pitstop, tester } = await start(({ step }) => step('a', () => gate.promise), {
        backend,
      });
      await tester.advance(0, HELD);
      await pitstop.pause({ id: 'a' });
      await pitstop.resume({ id: 'a' });
      expect(await pitstop.get('a')).toMatchObject({ state: 'running' });
      gate.resolve();
      await tester.advance('1h');
      expect((await pitstop.history({ id: 'a' })).items).toMatchObject([{ outcome: 'acked' }]);
    });
  });
}

describe('a caught failure', () => {
  it('is recorded if it comes while a wait is open', async () => {
    const { log, work } = effects();
    const { tester } = await start(({ step, sleep }) =>
      Promise.all([sleep('rest', '1m'), step('ship', work('ship', 1)).catch(() => null)]),
    );
    await tester.advance('1h');
    expect(log).toEqual(['ship']);
  });

  it('is recorded if it comes during the retry delay of another step', async () => {
    const { log, work } = effects();
    const { tester } = await start(async ({ step }) => {
      const charged = step('charge', work('charge', 1), { retry: { attempts: 2 } });
      await Promise.allSettled([charged, step('ship', work('ship', 1))]);
    });
    await tester.advance('1h');
    expect(log).toEqual(['charge', 'ship', 'charge']);
  });

  it('is not forgotten if the handler throws because of a shutdown', async () => {
    const { log, work } = effects();
    const ship = ({ step }) =>
      step('ship', work('ship', 1)).catch(() => step('refund', work('refund')));
    const { tester, close, join } = await start(async (context) => {
      await ship(context);
      throw await aborted(context.signal);
    });
    await tester.advance(0, HELD);
    await close();
    await join([stepsHandler(ship)]);
    await tester.advance('1h');
    expect(log).toEqual(['ship', 'refund']);
  });
});

it('an undo that has timed out after a cancel is retried outside the window', async () => {
  let undos = 0;
  const undo = () => (++undos === 1 ? new Promise(() => {}) : undefined);
  const flow = async ({ step, sleep }) => {
    await step('charge', () => 1, { undo });
    await sleep('rest', '1 year');
  };
  const store = { window: { from: '00:00', to: '00:30' }, timeZone: 'UTC' };
  const { pitstop, tester } = await start(flow, { store, own: { timeout: '1m' } });
  await tester.advance('12h');
  await pitstop.cancel('a');
  await tester.advance('5m', HELD);
  await tester.advance('5m');
  expect([undos, await pitstop.get('a')]).toEqual([2, null]);
});

it('cancel ends a message at once although the version that it replaced still runs', async () => {
  const gate = deferred();
  const { pitstop, tester } = await start(() => gate.promise);
  await tester.advance(0, HELD);
  await pitstop.store({}, { ...FLOW, in: '1 year' });
  expect(await pitstop.cancel('a')).toBe(true);
  gate.resolve();
  await tester.advance('1m');
  expect(await pitstop.get('a')).toBeNull();
});
