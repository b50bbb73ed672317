import { SnoozeError, UnrecoverableError } from '../../src/index.js';
import {
  aborted,
  at,
  bootFake,
  DAY,
  handler,
  HELD,
  holding,
  HOUR,
  MINUTE,
  offsets,
  outcomes,
  SECOND,
  T0,
  times,
} from '../support/app.js';
import { backends } from '../support/backends.js';

const failing = () => {
  throw new Error('boom');
};
const gaps = (happened) =>
  offsets(happened)
    .map((time, n, all) => time - all[n - 1])
    .slice(1);

for (const backend of backends) {
  backend.describe(`failures on ${backend.name}`, () => {
    let storage;
    beforeEach(async () => (storage = (await backend.create())()));
    const start = (handle, options = {}) =>
      bootFake({ storage, options, providers: [handler('default', handle)] });

    /** Leases messages and never settles them, as a process does that crashes after a claim. */
    const crash = (tester, slots = 1) => {
      const now = tester.now.getTime();
      const quotas = [{ topic: 'default', slots, ahead: 0 }];
      return storage
        .claim({ quotas, token: `dead-${now}`, now, leaseEnd: now + MINUTE })
        .then(() => tester.skip('1m'));
    };

    it('are retried with the same deliveryKey, then kept as dead, listed, and retryable', async () => {
      const { pitstop, tester, logs } = await start(failing, { retry: { attempts: 3 } });
      await pitstop.store({ id: 'a' }, {});
      const happened = await tester.advance('1 day');
      expect(outcomes(happened)).toEqual(['nacked', 'nacked', 'dead']);
      expect(happened.map((one) => one.attempt)).toEqual([1, 2, 3]);
      expect(new Set(happened.map((one) => `${one.deliveryKey} ${+one.dueAt}`)).size).toBe(1);
      expect(logs.map((line) => line.match(/^\w+|boom/g).join())).toEqual([
        'warn,boom',
        'warn,boom',
        'error,boom',
      ]);
      expect((await pitstop.list({ state: 'dead' })).items).toMatchObject([
        {
          id: 'a',
          attempts: 3,
          lastError: {
            message: 'boom',
            stack: expect.stringContaining('failures.spec'),
            at: happened[2].at,
          },
        },
      ]);

      expect(await pitstop.retryDead({ topic: 'default' })).toBe(1);
      expect(await tester.advance('1 day')).toHaveLength(3);
    });

    it('may be anything that can be thrown, and are stored within a limit', async () => {
      const circular: any = { name: 'loop' };
      circular.self = circular;
      const revoked = Proxy.revocable({}, {});
      revoked.revoke();
      const thrown = [undefined, 'a\0b\ud800', circular, new Error('x'.repeat(1e6)), revoked.proxy];
      const { pitstop, tester } = await start(({ id }) => Promise.reject(thrown[id]), {
        retry: { attempts: 1 },
      });
      await pitstop.storeMany(thrown.map((_, id) => ({ message: { id } })));
      await tester.advance(0);

      const errors = (await pitstop.list({ state: 'dead' })).items.map((item) => item.lastError);
      expect(errors.map((error) => error.message)).toEqual([
        'undefined',
        'a\uFFFDb\uFFFD',
        expect.stringMatching(/loop.*Circular/),
        `${'x'.repeat(1999)}…`,
        'A value was thrown that cannot be shown.',
      ]);
      expect(errors[3].stack).toHaveLength(8000);
    });

    it('that are crashes count as attempts, so the message is dead after three', async () => {
      const { pitstop, tester } = await start(() => {}, {
        autoStart: false,
        retry: { attempts: 3 },
      });
      await pitstop.store({ id: 'a' }, {});
      for (let n = 0; n < 3; n++) await crash(tester);
      await pitstop.start();
      expect(outcomes(await tester.advance(0))).toEqual(['dead']);
      expect(await pitstop.get('a')).toMatchObject({
        attempts: 3,
        lastError: { message: expect.stringContaining('died') },
      });
    });

    it('that are crashes on the first attempt always get a second attempt, one message at a time', async () => {
      const leased = [];
      const { pitstop, tester } = await start(
        async () => leased.push((await pitstop.list({ state: 'running' })).items.length),
        { autoStart: false, retry: { attempts: 1 } },
      );
      await pitstop.storeMany(times(3, () => ({ message: {} })));
      await crash(tester, 3);
      await pitstop.start();
      expect(await tester.advance(0)).toMatchObject(
        times(3, () => ({ outcome: 'acked', attempt: 2 })),
      );
      expect(leased).toEqual([1, 1, 1]);
    });

    it('to read a damaged record make it dead with the reason, and stop no other message', async () => {
      const { pitstop, tester } = await start(() => {}, { autoStart: false });
      await pitstop.store({ id: 'good' }, { every: '1h', limit: 1 });
      const good = await storage.get('good');
      const damaged = {
        zone: { schedule: { ...good.schedule, timeZone: 'Mars/Olympus' } },
        retry: { retry: { attempts: 'many' } },
        newer: { format: 2 },
      };
      const puts = Object.entries(damaged).map(([id, fields]) => ({
        record: { ...good, id, version: id, ...fields },
        ifExists: 'replace',
        fresh: true,
      }));
      await storage.put(puts, T0);
      await pitstop.start();

      const happened = await tester.advance('1 day');
      expect(happened.map(({ id, outcome }) => `${id} ${outcome}`).sort()).toEqual([
        'good acked',
        'retry dead',
        'zone dead',
      ]);
      expect((await pitstop.get('zone')).lastError.message).toMatch(
        /cannot be read.*Mars\/Olympus/,
      );
      expect(await storage.get('newer')).toEqual(puts[2].record);
      await expect(pitstop.store({ id: 'newer' }, {})).rejects.toMatchObject({
        code: 'PITSTOP_NEWER_FORMAT',
      });
    });
  });
}

describe('retries', () => {
  const run = async (
    { module = {}, onHandler = {}, onMessage = undefined },
    duration = '1 day',
  ) => {
    const { pitstop, tester } = await bootFake({
      options: { retry: module },
      providers: [handler('default', failing, { retry: onHandler })],
    });
    await pitstop.store({}, { retry: onMessage });
    return tester.advance(duration);
  };

  it('double from a second to 15 minutes, and end after 100 attempts, in about a day', async () => {
    const happened = await run({}, '2 days');
    expect(happened).toHaveLength(100);
    gaps(happened).forEach((gap, n) => {
      expect(gap).toBeGreaterThanOrEqual(Math.min(2 ** n * SECOND, 12 * MINUTE));
      expect(gap).toBeLessThanOrEqual(Math.min(2 ** n * 1250, 15 * MINUTE));
    });
    expect(new Set(gaps(happened).slice(-20)).size).toBeGreaterThan(10);
  });

  it('follow the most specific setting', async () => {
    const [module, onHandler] = [{ attempts: 5 }, { attempts: 3 }];
    expect(await run({ module })).toHaveLength(5);
    expect(await run({ module, onHandler })).toHaveLength(3);
    expect(await run({ module, onHandler, onMessage: { attempts: 7 } })).toHaveLength(7);
    expect(gaps(await run({ module, onMessage: { maxDelay: 10 } }))).toEqual([10, 10, 10, 10]);
  });

  it('may be unlimited', async () => {
    const happened = await run({ onMessage: { attempts: Infinity } }, '3 days');
    expect(happened.length).toBeGreaterThan(250);
    expect(outcomes(happened)).not.toContain('dead');
  });

  it('wait out a delay of 30 days', async () => {
    expect(offsets(await run({ module: { delay: '30 days' } }, '45 days'))).toEqual([0, 30 * DAY]);
  });

  it('end at once on an UnrecoverableError', async () => {
    const { pitstop, tester } = await bootFake({
      providers: [handler('default', () => Promise.reject(new UnrecoverableError('no such user')))],
    });
    await pitstop.store({ id: 'a' }, {});
    expect(outcomes(await tester.advance('1 day'))).toEqual(['dead']);
    expect((await pitstop.get('a')).lastError.message).toBe('no such user');
  });

  it('use no attempt on a SnoozeError', async () => {
    const { pitstop, tester } = await bootFake({
      options: { retry: { attempts: 1 } },
      providers: [
        handler('default', () =>
          tester.now < at(2 * HOUR) ? Promise.reject(new SnoozeError('1h')) : null,
        ),
      ],
    });
    await pitstop.store({}, {});
    expect(await tester.advance('1 day')).toMatchObject([
      { outcome: 'snoozed', attempt: 1, at: at(0) },
      { outcome: 'snoozed', attempt: 1, at: at(HOUR) },
      { outcome: 'acked', attempt: 1, at: at(2 * HOUR), dueAt: at(0) },
    ]);
    expect(() => new SnoozeError('soon')).toThrow(/duration/);
  });
});

describe('a timeout', () => {
  it('frees the slots of handlers that never settle, and nacks them', async () => {
    const held = holding();
    const { pitstop, tester } = await bootFake({
      options: { concurrency: 2, timeout: '10s', retry: { attempts: 1 } },
      providers: [handler('stuck', held.handle), handler('fine', () => {})],
    });
    await pitstop.storeMany(times(2, (id) => ({ message: { id }, topic: 'stuck' })));
    await held.call(1);
    await pitstop.store({}, { topic: 'fine' });

    expect(await tester.advance('9s', HELD)).toEqual([]);
    expect(outcomes(await tester.advance('1s', HELD))).toEqual(['dead', 'dead', 'acked']);
    expect((await aborted(held.calls[0].context.signal)).code).toBe('PITSTOP_TIMEOUT');
    held.calls[0].finish();
    await tester.advance(0);
    expect(await pitstop.get(0)).toMatchObject({
      state: 'dead',
      lastError: { message: expect.stringContaining('timeout') },
    });
  });

  it('is a nack even when the handler returns as soon as it is aborted', async () => {
    const { pitstop, tester } = await bootFake({
      providers: [handler('default', (_, { signal }) => aborted(signal), { timeout: '1s' })],
    });
    await pitstop.store({}, {});
    expect(outcomes(await tester.advance('1s', HELD))).toEqual(['nacked']);
  });
});
