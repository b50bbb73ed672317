import { jest } from '@jest/globals';
import { Global, Inject, Injectable, Module } from '@nestjs/common';
import { Interval, ScheduleModule, SchedulerRegistry } from '@nestjs/schedule';
import { setImmediate } from 'node:timers/promises';
import { LEASING_LOOP, MemoryStorage, PitstopService } from '../../src/index.js';
import {
  aborted,
  at,
  boot,
  bootFake,
  deferred,
  handler,
  HELD,
  holding,
  next,
  outcomes,
} from '../support/app.js';

it('starts after every other module and stops before any, with store working throughout', async () => {
  const log = [];
  const hooks = (name) => {
    @Injectable()
    class Hooks {
      constructor(@Inject(PitstopService) private readonly pitstop) {}
      onModuleInit = () => this.pitstop.store({}, {});
      async onApplicationBootstrap() {
        for (let turn = 0; turn < 20; turn++) await setImmediate();
        log.push(`${name} booted`);
      }
      async onModuleDestroy() {
        log.push(`${name} destroyed`);
        await this.pitstop.store({ id: name }, {});
      }
    }
    return Hooks;
  };
  @Module({ providers: [hooks('feature')] })
  class Feature {}
  @Global()
  @Module({ providers: [hooks('global')] })
  class Shared {}

  const storage = new MemoryStorage();
  const held = holding();
  const handle = (...args: [any, any]) => {
    log.push('started');
    return held.handle(...args).then(() => log.push('finished'));
  };
  const { close, pitstop } = await boot({
    options: { storage, concurrency: 1, drainTime: '1m' },
    imports: [Feature, Shared],
    providers: [hooks('root'), handler('default', handle)],
  });
  const { finish } = await held.call(0);
  const closing = close();
  await pitstop.store({ id: 'draining' }, {});
  finish();
  await closing;

  expect(log.map((line) => line.split(' ').at(-1)).join(' ')).toBe(
    'booted booted booted started finished destroyed destroyed destroyed',
  );
  expect(await storage.count(Date.now())).toMatchObject([{ scheduled: 6, running: 0 }]);
  await expect(pitstop.store({}, {})).rejects.toMatchObject({ code: 'PITSTOP_CLOSED' });
});

it('with autoStart off, delivers only between start and stop, and can always store', async () => {
  const { pitstop, tester } = await bootFake({
    options: { autoStart: false },
    providers: [handler('default', () => {})],
  });
  for (let round = 0; round < 2; round++) {
    await pitstop.store({}, {});
    expect(await tester.advance('1h')).toEqual([]);
    await Promise.all([pitstop.start(), pitstop.start()]);
    expect(await tester.advance(0)).toHaveLength(1);
    await Promise.all([pitstop.stop(), pitstop.start(), pitstop.stop()]);
  }
});

describe('when both start and stop are called, the last call wins', () => {
  const start = (held) =>
    bootFake({
      options: { autoStart: false, drainTime: '1s' },
      providers: [handler('default', held.handle)],
    });

  it('in one tick', async () => {
    const held = holding();
    const { pitstop, tester } = await start(held);
    await pitstop.store({}, {});
    await Promise.all([pitstop.start(), pitstop.stop(), pitstop.start()]);
    await tester.advance('1m', HELD);
    expect(held.calls.map(({ context }) => context.signal.aborted)).toEqual([false]);
  });

  it('during a drain, which start cancels', async () => {
    const held = holding();
    const { pitstop, tester } = await start(held);
    await pitstop.store({}, {});
    await pitstop.start();
    await held.call(0);
    const stopping = pitstop.stop();
    await tester.advance('500ms', HELD);
    await Promise.all([pitstop.start(), stopping, pitstop.store({}, {})]);
    await tester.advance('1m', HELD);
    expect(held.calls.map(({ context }) => context.signal.aborted)).toEqual([false, false]);

    void pitstop.stop();
    await tester.advance('1s', HELD);
    expect(held.calls.map(({ context }) => context.signal.aborted)).toEqual([true, true]);
  });
});

it('drains once on close', async () => {
  const { close, runtime } = await boot({ options: { type: 'memory' } });
  const stop = jest.fn();
  runtime.engine.on('halted', stop);
  await close();
  expect(stop).toHaveBeenCalledTimes(1);
});

it('renews leases while it drains, then aborts what is left', async () => {
  const held = holding();
  const handle = async (message, context) => {
    if (message.id === 'deaf' || message.id === 'in time') return held.handle(message, context);
    const reason = await aborted(context.signal);
    if (message.id === 'throws') throw reason;
  };
  const { pitstop, tester } = await bootFake({
    options: { drainTime: '25s', lockTime: '3s' },
    providers: [handler('default', handle)],
  });
  await pitstop.storeMany(
    ['deaf', 'in time', 'returns', 'throws'].map((id) => ({ message: { id } })),
  );
  await held.call(1);

  const stopping = pitstop.stop();
  expect(await tester.advance('24s', HELD)).toEqual([]);
  expect((await pitstop.list({ state: 'running' })).items).toHaveLength(4);
  held.calls[1].finish();
  expect(await tester.advance('2s', HELD)).toMatchObject([
    { id: 'in time', outcome: 'acked' },
    { id: 'returns', outcome: 'acked' },
  ]);
  await stopping;

  expect(held.calls[0].context.signal.reason.code).toBe('PITSTOP_STOPPED');
  expect(await pitstop.get('throws')).toMatchObject({
    state: 'scheduled',
    attempts: 0,
    lastError: null,
  });
  expect(await pitstop.get('deaf')).toMatchObject({ state: 'running', attempts: 1 });
  held.calls[0].finish();
  expect(outcomes(await tester.advance('3s'))).toEqual([]);
  expect(await pitstop.get('deaf')).toMatchObject({ state: 'scheduled', attempts: 1 });
});

it('gives back the messages of a claim that returns after stop', async () => {
  const storage = new MemoryStorage();
  const claim = storage.claim.bind(storage);
  const [asked, answer] = [deferred(), deferred()];
  storage.claim = (request) => (asked.resolve(), answer.promise.then(() => claim(request)));
  const handle = jest.fn();
  const { pitstop } = await boot({ options: { storage }, providers: [handler('default', handle)] });
  await pitstop.store({ id: 'a' }, {});
  await asked.promise;
  const stopping = pitstop.stop();
  answer.resolve();
  await stopping;
  expect(handle).not.toHaveBeenCalled();
  expect(await pitstop.get('a')).toMatchObject({ state: 'scheduled', attempts: 0 });
});

it('waits five seconds on close for a claim that is never answered, and only once', async () => {
  const storage = new MemoryStorage();
  const asked = deferred();
  storage.claim = () => (asked.resolve(), deferred().promise);
  const { app, pitstop, tester } = await bootFake({
    storage,
    providers: [handler('default', () => {})],
  });
  await pitstop.store({}, {});
  await asked.promise;

  let closed = false;
  void app.close().then(() => (closed = true));
  // `advance` would wait for the claim.
  for (await setImmediate(); !closed; await setImmediate()) tester['clock'].step(Infinity);
  expect(tester.now).toEqual(at(5_000));
});

it('leaves no timer behind when a claim returns after the drain, and cannot be given back', async () => {
  const storage = new MemoryStorage();
  const claim = storage.claim.bind(storage);
  const [asked, answer, settling] = [deferred(), deferred(), deferred()];
  storage.claim = (request) => (asked.resolve(), answer.promise.then(() => claim(request)));
  storage.settle = () => (settling.resolve(), deferred().promise);
  const { close, pitstop, tester } = await bootFake({
    storage,
    providers: [handler('default', () => {})],
  });
  await pitstop.store({}, {});
  await asked.promise;
  const stopping = pitstop.stop();
  for (await setImmediate(); tester['clock'].step(at(5_000).getTime());) await setImmediate();
  await stopping;
  answer.resolve();
  await settling.promise;
  await close();
  expect(tester['clock'].step(Infinity)).toBe(false);
});

it('closes its storage when the boot fails', async () => {
  const storage = new MemoryStorage();
  const close = jest.spyOn(storage, 'close');
  const { app } = await boot({
    init: false,
    options: { storage },
    providers: [handler('a', () => {}, { transactional: true })],
  });
  await expect(app.init()).rejects.toThrow(/Handler.handle is transactional, but this backend/);
  expect(close).toHaveBeenCalledTimes(1);
});

describe('the leasing loop', () => {
  it('delivers the messages that another process stores, even when no wake-up arrives', async () => {
    const storage = new MemoryStorage();
    storage.watch = async (wake, signal) => (wake({}), aborted(signal));
    const { events } = await boot({
      options: { storage, loopTime: 20 },
      providers: [handler('default', () => {})],
    });
    const producer = await boot({ options: { storage } });
    for (let round = 0; round < 3; round++) {
      const acked = next(events, 'acked');
      const { id } = await producer.pitstop.store({}, {});
      expect(await acked).toMatchObject([{ id }]);
    }
  });

  it("appears in the app's SchedulerRegistry with jitter, and duplicates none of the app's timers", async () => {
    class Host {
      @Interval('host', 60_000)
      tick() {}
    }
    const addInterval = jest.spyOn(SchedulerRegistry.prototype, 'addInterval');
    const { app, pitstop } = await boot({
      options: { type: 'memory' },
      imports: [ScheduleModule.forRoot()],
      providers: [Host],
    });
    const registry = app.get(SchedulerRegistry);
    expect(registry.getIntervals().sort()).toEqual(['host', LEASING_LOOP]);
    expect(addInterval.mock.calls.filter(([name]) => name === 'host')).toHaveLength(1);
    addInterval.mockRestore();

    const periods = new Set<number>();
    for (let round = 0; round < 20; round++) {
      await pitstop.stop();
      expect(registry.getIntervals()).toEqual(['host']);
      await pitstop.start();
      periods.add(registry.getInterval(LEASING_LOOP)._repeat);
    }
    expect(periods.size).toBeGreaterThan(10);
    expect([...periods].filter((ms) => ms < 30_000 || ms > 90_000)).toEqual([]);
  });
});
