import { SnoozeError } from '../../src/index.js';
import { batchHandler, handler, holding } from '../support/app.js';
import { backends } from '../support/backends.js';
import { bootFleet, stepsHandler } from './support.js';

// The clock starts at midnight.
const during = (from, to) => ({ window: { from, to }, timeZone: 'UTC' });
const fail = () => Promise.reject(new Error('No'));

async function setUp(backend, providers) {
  const fleet = await bootFleet(backend, () => providers);
  const reasonsOf = async (...ids) => {
    const found = await Promise.all(ids.map((id) => fleet.pitstop.get(id)));
    return Object.fromEntries(found.map(({ id, waitsFor }) => [id, waitsFor?.join()]));
  };
  const expectReasons = async (expected) =>
    expect(await reasonsOf(...Object.keys(expected))).toEqual(expected);
  return { ...fleet, expectReasons };
}

backends[0].describe('the reasons that a message has by itself', () => {
  it('tell a window from a snooze, a jitter and a retry delay', async () => {
    const snooze = () => Promise.reject(new SnoozeError('1h'));
    const { store, pass, expectReasons } = await setUp(backends[0], [
      handler('snooze', snooze),
      handler('fail', fail, { retry: { delays: ['5m'] } }),
      handler('slow', fail, { retry: { delays: ['50h'] } }),
      handler('both', (_, { attempt }) => (attempt === 1 ? fail() : snooze())),
    ]);
    await store([
      { id: 'snoozed', topic: 'snooze', ...during('00:00', '09:00') },
      { id: 'snoozedPastClosing', topic: 'snooze', ...during('00:00', '00:30') },
      { id: 'jittered', topic: 'fail', jitter: '8h', ...during('00:00', '09:00') },
      { id: 'closed', topic: 'fail', ...during('08:00', '09:00') },
      { id: 'later', topic: 'fail', in: '1h', ...during('08:00', '09:00') },
      { id: 'retry', topic: 'fail', ...during('00:00', '09:00') },
      { id: 'retryAtOpening', topic: 'fail', ...during('23:00', '00:02') },
      { id: 'longRetry', topic: 'slow', ...during('23:00', '00:02') },
      { id: 'snoozedAfterFailure', topic: 'both' },
    ]);
    await pass('3m');

    await expectReasons({
      snoozed: 'delay',
      snoozedPastClosing: 'delay,window',
      jittered: 'delay',
      closed: 'window',
      later: 'time,window',
      retry: 'retry',
      retryAtOpening: 'window',
      longRetry: 'retry,window',
      snoozedAfterFailure: 'delay',
    });
  });
});

for (const backend of backends) {
  backend.describe(`the reasons that come from other messages, on ${backend.name}`, () => {
    it('name a slot, a batch, a key, a pause, a wait and a missing worker', async () => {
      const held = holding();
      const { pitstop, store, pass, expectReasons } = await setUp(backend, [
        handler('busy', held.handle, { concurrency: 1, perKey: { concurrency: 2 } }),
        handler('line', fail),
        batchHandler('batch', () => {}, { size: 5, wait: '1h' }),
        stepsHandler(({ sleep }) => sleep('nap', '1h')),
      ]);
      await pitstop.pause('paused');
      await store([
        { id: 'running', topic: 'busy', key: 'k' },
        ...['first', 'second'].map((id) => ({ id, topic: 'line', key: 'k' })),
        ...['keyed1', 'keyed2'].map((id) => ({ id, topic: 'batch', key: 'k' })),
        { id: 'filling', topic: 'batch' },
        { id: 'sleeping', topic: 'flow' },
        { id: 'schedule', topic: 'paused', every: '1h' },
        { id: 'alone', topic: 'nobody' },
      ]);
      await pass('1s');
      await store(['queued', { id: 'beside', key: 'k' }], { topic: 'busy' });
      await pass('1s');

      await expectReasons({
        running: undefined,
        queued: 'slot',
        beside: 'slot',
        first: 'retry',
        second: 'key',
        keyed1: 'batch',
        keyed2: 'batch',
        filling: 'batch',
        sleeping: 'steps',
        schedule: 'pause,time,worker',
        alone: 'worker',
      });
    });
  });
}
