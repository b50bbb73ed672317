import { batchHandler, handler, offsets, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { busiest, ownKinds } from '../limits/support.js';
import {
  bootFleet,
  crash,
  delayAnswer,
  gates,
  idsOf,
  recordCalls,
  loseAnswerOfSwap,
} from '../support.js';

const ids = (count, prefix = 'm') => times(count, (n) => `${prefix}${n}`);
const rate = (max, per, more = {}) => ({ perKey: { rate: { max, per }, ...more } });
const memory = backends.find(({ name }) => name === 'memory');

const fleetOn = (backend, options, handle: any = () => {}, replicas = 1) =>
  bootFleet(backend, () => [handler('default', handle, options)], { replicas });

for (const backend of backends) {
  backend.describe(`the rate of a key, on ${backend.name}`, () => {
    it.each([1, 4])(
      'allows each key a burst and then its rate, in all processes, with concurrency %d',
      async (concurrency) => {
        const options = rate(3, '1s', { concurrency });
        const { store, pass, tester, storage } = await fleetOn(backend, options, undefined, 2);
        await store(ids(9, 'a'), { key: 'a' });
        await store(ids(4, 'b'), { key: 'b' });
        await store(ids(5, 'plain'));
        const all = [...(await pass()), ...(await tester.advance('3s'))];
        const startsOf = (prefix) => offsets(all.filter(({ id }) => id.startsWith(prefix)));
        expect(startsOf('plain')).toEqual([0, 0, 0, 0, 0]);
        expect(startsOf('a')).toHaveLength(9);
        expect(startsOf('b')).toHaveLength(4);
        expect([busiest(startsOf('a'), 1_000), busiest(startsOf('b'), 1_000)]).toEqual([3, 3]);
        await tester.advance('1s');
        expect(await ownKinds(storage)).toEqual([]);
      },
    );

    it('makes no request while a key waits, uses no attempt, and is named by `get`', async () => {
      const { store, pass, tester, pitstop, storage } = await fleetOn(backend, rate(1, '1h'));
      await store(ids(3), { key: 'a' });
      expect(idsOf(await pass('20s'))).toEqual(['m0']);
      for (const id of ['m1', 'm2']) {
        expect(await pitstop.get(id)).toMatchObject({
          attempts: 0,
          blockedBy: { reason: 'limit' },
        });
      }
      const calls = recordCalls(storage, ['claim', 'getMany', 'settle', 'nextDue']);
      expect(await tester.advance('59m')).toEqual([]);
      expect(calls).toEqual([]);
      expect(idsOf(await tester.advance('1m'))).toEqual(['m1']);
    });
  });
}

memory?.describe('the rate of a key', () => {
  const fleet = (options, handle?, replicas?) => fleetOn(memory, options, handle, replicas);

  it('counts the starts of a key whose line has been empty in between', async () => {
    const { store, tester } = await fleet(rate(2, '1m'));
    const starts = [];
    for (const id of ids(3)) {
      await store([id], { key: 'a' });
      starts.push(...(await tester.advance('10s')));
    }
    expect(offsets([...starts, ...(await tester.advance('1m'))])).toEqual([0, 10_000, 60_020]);
  });

  it('counts a retry, and `get` names a retry that blocks the key instead of the rate', async () => {
    const failsOnce = (_, { id, attempt }) => id === 'm0' && attempt === 1 && Promise.reject('no');
    const { store, tester, pitstop } = await fleet(rate(1, '1m'), failsOnce);
    await store(ids(2), { key: 'a' });
    await tester.advance('1s');
    expect((await pitstop.get('m1')).blockedBy).toEqual({ reason: 'key', id: 'm0' });
    await tester.advance('10s');
    expect((await pitstop.get('m0')).blockedBy).toEqual({ reason: 'limit' });
    expect(offsets(await tester.advance('2m'))).toEqual([60_020, 120_040]);
  });

  it('is not claimed again for each message that joins a waiting key', async () => {
    const { store, tester, storage } = await fleet(rate(1, '1h'));
    await store(ids(2), { key: 'a' });
    await tester.advance('1s');
    const settlements = recordCalls(storage, ['settle']);
    await store(['later'], { key: 'a' });
    await tester.advance('1s');
    expect(settlements).toEqual([]);
    expect(idsOf(await tester.advance('2h'))).toEqual(['m1', 'later']);
  });

  it('counts a batch as one start', async () => {
    const sizes = [];
    const handle = (items) => sizes.push(items.length);
    const providers = () => [batchHandler('default', handle, { size: 3, ...rate(2, '1m') })];
    const { store, tester } = await bootFleet(memory, providers);
    await store(ids(8), { key: 'a' });
    await tester.advance('1m');
    expect(sizes).toEqual([3, 3]);
    await tester.advance('1s');
    expect(sizes).toEqual([3, 3, 2]);
  });

  it('works beside the rate of the topic', async () => {
    const perTopic = { rate: { max: 3, per: '10s' } };
    const { store, tester } = await fleet({ perTopic, ...rate(1, '1m') });
    await store(times(8, (n) => ({ id: `m${n}`, key: n % 4 })));
    const starts = offsets(await tester.advance('2m'));
    expect(starts).toEqual([0, 0, 0, 10_020, 60_020, 60_020, 60_020, 70_040]);
  });

  it('does not count a message that expires instead of starting', async () => {
    const { store, tester } = await fleet(rate(1, '1m'));
    await store(['a', { id: 'b', expiresAfter: '10s' }, 'c'], { key: 'a' });
    const happened = await tester.advance('61s');
    expect(happened.map(({ outcome }) => outcome)).toEqual(['acked', 'expired', 'acked']);
  });

  it('counts the reserved start of a crashed process as made when its lease ends', async () => {
    const first = await fleet(rate(1, '10m'));
    const taking = delayAnswer(first.storage, 'take');
    await first.store(['a'], { key: 'a' });
    await taking.applied;
    crash(first);
    taking.release();
    await first.join([handler('default', () => {}, rate(1, '10m'))]);
    expect(offsets(await first.tester.advance('12m'))).toEqual([660_020]);
  });

  it('takes back a reservation whose answer was lost', async () => {
    const { store, tester, storage } = await fleet(rate(1, '1h'));
    loseAnswerOfSwap(storage, 'pitstop:key-rate:');
    await store(['a'], { key: 'a' });
    expect(idsOf(await tester.advance('3s'))).toEqual(['a']);
  });

  it.each([
    { change: 'raises', next: rate(3, '1h'), starts: 2 },
    { change: 'removes', next: {}, starts: 4 },
  ])('follows a deploy that $change it, within a minute', async ({ next, starts }) => {
    const { store, tester, close, join } = await fleet(rate(1, '1h'));
    await store(ids(5), { key: 'a' });
    await tester.advance('1s');
    await close();
    await join([handler('default', () => {}, next)]);
    expect(await tester.advance('1m')).toHaveLength(starts);
  });

  it('counts from the start of a slow handler, and not from its end', async () => {
    const calls = gates();
    const { store, pass } = await fleet(rate(1, '10s', { concurrency: 3 }), calls.handle);
    await store(ids(3), { key: 'a' });
    await pass('11s');
    expect(calls.running()).toEqual(['m0', 'm1']);
  });

  it.each([
    [{ max: 0, per: '1s' }, '`perKey.rate.max` must be a whole number of 1 or more'],
    [{ max: 1, per: 10 }, '`perKey.rate.per` must be at least 1000 ms'],
    [5, 'The `perKey.rate` options must be an object'],
  ])('is refused at boot if it is %j', async (given, message) => {
    await expect(async () => fleet({ perKey: { rate: given } })).rejects.toThrow(message);
  });

  it("can be given as text in the module's `topics`", async () => {
    const options = { topics: { default: rate('2', '1m') } };
    const providers = () => [handler('default', () => {}, rate(1, '1h'))];
    const { store, tester } = await bootFleet(memory, providers, { options });
    await store(ids(3), { key: 'a' });
    expect(await tester.advance('1s')).toHaveLength(2);
  });
});
