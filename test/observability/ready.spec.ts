import { SnoozeError } from '../../src/index.js';
import { batchHandler, handler, times } from '../support/app.js';
import { backends } from '../support/backends.js';
import { bootFleet, gates } from '../features/support.js';

const countsOf = async ({ pitstop }, field = 'ready') =>
  Object.fromEntries((await pitstop.stats()).topics.map((each) => [each.topic, each[field]]));
const entries = (name, count, keyOf = (_) => undefined) =>
  times(count, (n) => ({ id: `${name}${n}`, key: keyOf(n) }));

for (const backend of backends) {
  backend.describe(`on ${backend.name}`, () => {
    it('with no worker, ready leaves out later messages, pauses and the rest of each key', async () => {
      const fleet = await bootFleet(backend, () => []);
      await fleet.store(['a', 'b', { id: 'later', in: '1h' }], { topic: 'plain' });
      await fleet.store(['c'], { topic: 'paused' });
      await fleet.pitstop.pause('paused');
      await fleet.store(
        entries('k', 9, (n) => `key${n % 3}`),
        { topic: 'keys' },
      );
      await fleet.pitstop.pause({ topic: 'keys', key: 'key0' });
      expect(await countsOf(fleet)).toEqual({ plain: 2, paused: 0, keys: 2 });
    });

    it('ready leaves out what a running key, a limit, a hold or a batch keeps waiting', async () => {
      const { handle } = gates();
      const snooze = () => Promise.reject(new SnoozeError('1h', { holds: 'topic' }));
      const fleet = await bootFleet(backend, () => [
        handler('keys', handle, { concurrency: 1 }),
        handler('limited', handle, { perTopic: { concurrency: 2 } }),
        handler('held', snooze, { concurrency: 1 }),
        batchHandler('batch', () => {}, { size: 5, wait: '1h' }),
      ]);
      const keyed = entries('k', 6, (n) => `key${n % 3}`);
      await fleet.store(keyed, { topic: 'keys' });
      for (const topic of ['limited', 'held', 'batch']) {
        await fleet.store(entries(topic, 4), { topic });
      }
      await fleet.pass('1s');
      const expected = { keys: 2, limited: 0, held: 0, batch: 0 };
      expect(await countsOf(fleet, 'overdue')).toEqual({ keys: 5, limited: 2, held: 3, batch: 4 });
      expect(await countsOf(fleet)).toEqual(expected);
      expect(await countsOf(await fleet.join([]))).toEqual(expected);
    });

    it('retrying counts the scheduled messages that have failed', async () => {
      const fleet = await bootFleet(backend, () => [handler('a', () => Promise.reject('No'))]);
      await fleet.store(['fails', { id: 'later', in: '1h' }], { topic: 'a' });
      await fleet.store(['other'], { topic: 'b' });
      await fleet.pass('1s');
      // MongoDB has the index only after such a list, and each list waits a little for its build.
      do await fleet.pitstop.list({ recurring: true });
      while ((await countsOf(fleet, 'retrying')).a === undefined);
      expect(await countsOf(fleet, 'retrying')).toEqual({ a: 1, b: 0 });
    });
  });
}

backends[0].describe('beyond the sample of arrivals', () => {
  it('ready is 1 for one long line, and the whole count for keys of one message', async () => {
    const fleet = await bootFleet(backends[0], () => []);
    const line = entries('a', 1_200, () => 'one');
    await fleet.store(line, { topic: 'line' });
    await fleet.store(entries('b', 1_200, String), { topic: 'many' });
    expect(await countsOf(fleet)).toEqual({ line: 1, many: 1_200 });
  });
});
