import { MemoryStorage, UnrecoverableError } from '../../../src/index.js';
import { boot, bootFake, handler, holding, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, delayAnswer, recordCalls, stepsHandler } from '../support.js';

const KEEP = { topic: 'export', keepResult: '1h' };
const LOOK = { timeout: 0 };
const WAIT = { timeout: '1 day' };
const NO_RESULT = { code: 'PITSTOP_NO_RESULT' };
const failed = (outcome, message) => ({ outcome, error: { message } });

function exporter(message) {
  if (message.fails) throw new UnrecoverableError(message.fails);
  return message.returns;
}

for (const backend of backends) {
  backend.describe(`keepResult on ${backend.name}`, () => {
    it('keeps each outcome for its time, out of sight, and then deletes it', async () => {
      const { pitstop, storage, pass, tester, store } = await bootFleet(backend, () => [
        handler('export', exporter),
      ]);
      const returns = { $on: new Date(5), 'a.b': ['\0'] };
      await store(
        [
          { id: 'acked', message: { returns } },
          { id: 'empty' },
          { id: 'dead', message: { fails: 'No such report' } },
          { id: 'expired', at: new Date(+tester.now - 10_000), expiresAfter: '1s' },
          { id: 'removed', in: '1m' },
          { id: 'removed-many', in: '1m', key: 'k' },
        ],
        KEEP,
      );
      expect(await pitstop.result('removed', LOOK)).toBeNull();
      expect(await pitstop.remove('removed')).toBe(true);
      expect(await pitstop.removeMany({ key: 'k' })).toBe(1);
      await pass('59m');

      const dead = failed('dead', 'No such report');
      const expected = {
        acked: { outcome: 'acked', result: returns },
        empty: { outcome: 'acked', result: undefined },
        dead,
        expired: failed('expired', 'The message expired.'),
        removed: failed('removed', 'The message was removed.'),
        'removed-many': failed('removed', 'The message was removed.'),
      };
      const ids = Object.keys(expected);
      expect(await pitstop.remove('acked')).toBe(false);
      expect(await pitstop.remove('dead')).toBe(true);
      const outcomes = await Promise.all(ids.map((id) => pitstop.result(id, LOOK)));
      expect(outcomes).toEqual(Object.values(expected));
      expect(await pitstop.get('acked')).toBeNull();
      expect((await pitstop.list()).items).toEqual([]);
      expect((await pitstop.stats()).topics).toEqual([]);

      await pass('61m');
      for (const id of ids) expect(await storage.get(id)).toBeNull();
      await expect(pitstop.result('acked', LOOK)).rejects.toMatchObject(NO_RESULT);
    });

    it("never gives an older version's outcome", async () => {
      const { pitstop, pass } = await bootFleet(backend, () => [handler('export', exporter)]);
      await pitstop.store({ returns: 1 }, { id: 'a', ...KEEP });
      await pass();
      await pitstop.store({ returns: 2 }, { id: 'a', in: '1m', ...KEEP });
      const waiting = pitstop.result('a', WAIT);
      await pitstop.store({ returns: 3 }, { id: 'a', in: '2m', ...KEEP });
      await pass('2m');
      expect(await waiting).toEqual({ outcome: 'acked', result: 3 });

      await pitstop.store({ returns: 4 }, { id: 'a', topic: 'export' });
      await expect(pitstop.result('a', WAIT)).rejects.toMatchObject(NO_RESULT);
      await pass();
      await expect(pitstop.result('a', WAIT)).rejects.toMatchObject(NO_RESULT);
    });

    it('keeps an outcome and a period of oncePer, each for its own time', async () => {
      const { pitstop, storage, pass } = await bootFleet(backend, () => [
        handler('export', exporter),
      ]);
      const store = (id, oncePer) => pitstop.store({ returns: 'secret' }, { id, oncePer, ...KEEP });
      await store('long', '2h');
      await store('short', '1m');
      await pass('59m');
      expect(await pitstop.result('short', LOOK)).toMatchObject({ result: 'secret' });
      expect(await store('long', '2h')).toMatchObject({ kept: true });

      await pass('2m');
      expect((await storage.get('long')).payload).toEqual({});
      expect(await store('long', '2h')).toMatchObject({ kept: true });
      await pass('1h');
      expect(await storage.get('long')).toBeNull();
    });

    it('reaches a call that waits in a process with no handler', async () => {
      const connect = await backend.create();
      const held = holding();
      await boot({ options: { storage: connect() }, providers: [handler('export', held.handle)] });
      const { pitstop } = await boot({ options: { storage: connect(), autoStart: false } });
      const { id } = await pitstop.store({}, KEEP);
      const waiting = pitstop.result(id, WAIT);
      const call = await held.call(0);
      expect(await pitstop.result(id, LOOK)).toBeNull();
      call.finish('done');
      expect(await waiting).toEqual({ outcome: 'acked', result: 'done' });
    });
  });
}

for (const backend of backends.filter(({ name }) => ['postgres', 'mongo'].includes(name))) {
  backend.describe(`keepResult on ${backend.name}`, () => {
    it('commits the result of a transactional handler with its ack', async () => {
      const { pitstop, tester } = await bootFleet(backend, () => [
        handler('export', exporter, { transactional: true }),
      ]);
      await pitstop.store({ returns: 7 }, { id: 'a', ...KEEP });
      await tester.advance(0);
      expect(await pitstop.result('a', WAIT)).toEqual({ outcome: 'acked', result: 7 });
    });
  });
}

describe('result', () => {
  const start = (handle = exporter, options = {}) =>
    bootFake({ options, providers: [handler('export', handle)] });

  it('gives null at its timeout, and rejects on its signal and on a shutdown', async () => {
    const { pitstop, tester, close } = await start();
    await pitstop.store({}, { id: 'a', in: '1h', ...KEEP });
    const controller = new AbortController();
    const timed = pitstop.result('a', { timeout: '10s' });
    const aborted = pitstop.result('a', { ...WAIT, signal: controller.signal }).catch((e) => e);
    const closed = pitstop.result('a', WAIT).catch((error) => error);
    await tester.advance('10s');
    expect(await timed).toBeNull();
    controller.abort('The client has gone');
    expect(await aborted).toBe('The client has gone');
    await close();
    expect(await closed).toMatchObject({ code: 'PITSTOP_CLOSED' });
  });

  it('gives a death, and the next outcome once the message is retried', async () => {
    let isBroken = true;
    const { pitstop, tester } = await start(() => exporter({ fails: isBroken && 'Broken' }));
    await pitstop.store({}, { id: 'a', ...KEEP });
    const first = pitstop.result('a', WAIT);
    await tester.advance(0);
    expect(await first).toEqual(failed('dead', 'Broken'));

    isBroken = false;
    await pitstop.retryDead({ id: 'a' });
    const second = pitstop.result('a', WAIT);
    await tester.advance(0);
    expect(await second).toMatchObject({ outcome: 'acked' });
  });

  it('does not answer a call from a read that began before it', async () => {
    const { pitstop, storage, pass } = await bootFleet(backends[0], () => [
      handler('export', exporter),
    ]);
    await pitstop.store({ returns: 1 }, { id: 'a', ...KEEP });
    await pass();
    const read = delayAnswer(storage, 'list');
    const early = pitstop.result('a', LOOK);
    await read.applied;
    await pitstop.store({}, { id: 'a', in: '1h', ...KEEP });
    const late = pitstop.result('a', LOOK);
    read.release();
    expect([await early, await late]).toEqual([{ outcome: 'acked', result: 1 }, null]);
  });

  it('ends after the undos of a cancelled message', async () => {
    const undone = [];
    const flow = async ({ step, sleep }) => {
      await step('charge', () => 1, { undo: () => undone.push('charge') });
      await sleep('later', '1 day');
    };
    const { pitstop, tester } = await bootFake({ providers: [stepsHandler(flow, {}, 'export')] });
    await pitstop.store({}, { id: 'a', ...KEEP });
    await tester.advance(0);
    await pitstop.cancel('a');
    const ended = pitstop.result('a', WAIT).then(({ outcome }) => [outcome, ...undone]);
    await tester.advance(0);
    expect(await ended).toEqual(['removed', 'charge']);
  });

  it.each([
    ['too large', () => 'x'.repeat(3_000), /2000|2,000|large/],
    ['not storable', () => ({ call() {} }), /`result.call` is a function/],
  ])('acks a message whose result is %s, and says why it is omitted', async (_, handle, reason) => {
    const { pitstop, tester, logs } = await start(handle, { maxMessageSize: 2_000 });
    await pitstop.store({}, { id: 'a', ...KEEP });
    expect(await tester.advance(0)).toMatchObject([{ outcome: 'acked' }]);
    const resultOmitted = expect.stringMatching(reason);
    expect(await pitstop.result('a', LOOK)).toEqual({ outcome: 'acked', resultOmitted });
    expect(logs).toEqual([expect.stringContaining('acked without its result')]);
  });

  it('says in a history row why its result is omitted', async () => {
    const { pitstop, tester } = await start(exporter, { keepHistory: '1h' });
    await pitstop.store({ returns: 'x'.repeat(20_000) }, { id: 'a', ...KEEP });
    await tester.advance(0);
    const [row] = (await pitstop.history()).items;
    expect(row).toMatchObject({ result: undefined, resultOmitted: expect.any(String) });
    expect((await pitstop.result('a', LOOK)).result).toHaveLength(20_000);
  });

  it('shares its requests among a thousand calls', async () => {
    const { pitstop, storage, pass, store } = await bootFleet(backends[0], () => [
      handler('export', (_, { id }) => id),
    ]);
    const ids = times(1_000, String);
    await store(ids, { in: '1m', ...KEEP });
    const calls = recordCalls(storage, ['get', 'list']);
    const waiting = Promise.all(ids.map((id) => pitstop.result(id, WAIT)));
    await pass('1m');
    expect((await waiting).map(({ result }) => result)).toEqual(ids);
    expect(calls.length).toBeLessThan(100);
  });

  it('refuses bad input, and stores nothing', async () => {
    const { pitstop } = await start();
    const refusals = {
      'A schedule takes no `keepResult`': () => pitstop.store({}, { every: '1h', ...KEEP }),
      '`keepResult` must be at least 1 ms': () => pitstop.store({}, { keepResult: 0 }),
      '`result` needs a `timeout`': () => pitstop.result('a'),
      '`signal` must be an AbortSignal': () => pitstop.result('a', { ...LOOK, signal: {} }),
      'cannot be an `id`': () => pitstop.result(undefined, LOOK),
    };
    for (const [text, call] of Object.entries(refusals)) await expect(call()).rejects.toThrow(text);
    expect((await pitstop.list()).items).toEqual([]);
  });

  it('is refused on a backend that cannot keep results', async () => {
    const storage = Object.assign(new MemoryStorage(), { keepsResults: false });
    const { pitstop } = await bootFake({ storage });
    await expect(pitstop.store({}, KEEP)).rejects.toThrow('needs a backend with `keepsResults`');
  });
});

it("keeps the result of the topic's own handler, and not that of one for '*'", async () => {
  const providers = [handler('*', () => true), handler('export', () => 'own')];
  const { pitstop, tester } = await bootFake({ providers });
  const { id } = await pitstop.store({}, KEEP);
  await tester.advance(0);
  expect(await pitstop.result(id, LOOK)).toEqual({ outcome: 'acked', result: 'own' });
});
