import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import * as present from '../../src/index.js';
import { PitstopTester } from '../../src/testing/index.js';

export const T0 = Date.parse('2027-01-01T00:00:00Z');
export const at = (ms) => new Date(T0 + ms);
export const [SECOND, MINUTE, HOUR, DAY] = [1_000, 60_000, 3_600_000, 86_400_000];

/** Lets the fake clock move while a handler is held open. */
export const HELD = { waitForHandlers: false };

/** The runtime of each app that is open, by what closes it. */
const open = new Map<() => Promise<void>, any>();

/** Closes the apps of this test, the last first. */
export async function closeApps() {
  // They may share a storage, so none must take over from one that is about to close it.
  for (const { engine } of open.values()) engine?.halt();
  for (const close of [...open.keys()].reverse()) await close();
}
afterEach(closeApps);

/** A provider with one handler. */
export function handler(topic, handle, options = {}, On: any = present.OnDeferredMessage) {
  @Injectable()
  class Handler {
    @On(topic, options)
    handle(message, context) {
      return handle(message, context);
    }
  }
  return Handler;
}

export const batchHandler = (topic, handle, options = {}) =>
  handler(topic, handle, options, present.OnDeferredBatch);

/**
 * Boots a Nest app, which is closed after the test. With a `tester`, on its clock and storage.
 * `library` may be an earlier release.
 */
export async function boot({
  options = {},
  tester = undefined,
  init = true,
  library = present,
  ...module
}: any = {}) {
  const { PitstopModule, PitstopService, PitstopEvents } = library;
  const root = options && PitstopModule.forRoot({ drainTime: 0, ...options });
  const builder = Test.createTestingModule({
    ...module,
    imports: [...(module.imports ?? []), root].filter(Boolean),
  });
  const logs = [];
  const log = (level) => (text) => logs.push(`${level}: ${text}`);
  builder.setLogger({ log() {}, warn: log('warn'), error: log('error') });
  const app = await (tester ? tester.install(builder) : builder).compile();

  const runtime = app.get(Symbol.for('pitstop:runtime'));
  const close = async () => {
    open.delete(close);
    let closed = false;
    const closing = app.close().finally(() => (closed = true));
    // A drain waits on the fake clock, if a handler is still held or an outcome unwritten.
    const { running } = runtime.engine ?? runtime.scheduler.worker.pool;
    const isOwing = runtime.engine?.settler.idle === false;
    while (tester && (running > 0 || isOwing) && !closed) await tester.advance('1s', HELD);
    await closing;
  };
  open.set(close, runtime);
  if (init) await app.init();
  return {
    app,
    close,
    logs,
    runtime,
    pitstop: app.get(PitstopService),
    events: app.get(PitstopEvents),
  };
}

/** An app on a fake clock that starts at `T0`; in memory, unless a `storage` is given. */
export async function bootFake({ storage = undefined, now = T0, ...rest }: any = {}) {
  const tester = new PitstopTester({ now, storage });
  return { tester, ...(await boot({ ...rest, tester })) };
}

/** Resolves with the next `count` events of a name. Call it before what causes them. */
export function next(events, name, count = 1): Promise<any[]> {
  const seen = [];
  return new Promise((resolve) => {
    const off = events.on(name, (event) => {
      if (seen.push(event) < count) return;
      off();
      resolve(seen);
    });
  });
}

/** All the events of a name from now on, as a list that grows. */
export function all(events, name): any[] {
  const seen = [];
  events.on(name, (event) => seen.push(event));
  return seen;
}

/** Resolves when these messages have each had the event. Call it before what causes them. */
export function each(events, name, ids: string[]): Promise<void> {
  const left = new Set(ids);
  return new Promise((resolve) =>
    events.on(name, ({ id }) => left.delete(id) && left.size === 0 && resolve()),
  );
}

export const health = async ({ app }) =>
  (await app.get(present.PitstopHealthIndicator).check('pitstop', { timeout: '1m' })).pitstop;

/** Moves the time by which an app on a real clock tells how long its trouble has lasted. */
export function age({ runtime: { clock } }, ms) {
  const elapsed = clock.elapsed.bind(clock);
  clock.elapsed = () => elapsed() + ms;
}

export function deferred<T = any>() {
  let resolve, reject;
  const promise = new Promise<T>((...settle) => ([resolve, reject] = settle));
  return { promise, resolve, reject };
}

/** A handler that stays open until the test ends each call. */
export function holding() {
  const calls = [];
  const waiting = [];
  return {
    calls,
    handle(message, context) {
      const { promise, resolve, reject } = deferred();
      calls.push({ message, context, finish: resolve, fail: reject });
      waiting[calls.length - 1]?.resolve(calls.at(-1));
      return promise;
    },
    /** The call with this index, once it has come. */
    call: (index) => calls[index] ?? (waiting[index] ??= deferred()).promise,
  };
}

export function aborted(signal: AbortSignal) {
  return new Promise<any>((resolve) => {
    if (signal.aborted) resolve(signal.reason);
    signal.addEventListener('abort', () => resolve(signal.reason));
  });
}

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
export const offsets = (happened, field = 'at') => happened.map((one) => one[field].getTime() - T0);
export const outcomes = (happened) => happened.map((one) => one.outcome);

/** The app must have a handler for the default topic. */
export async function expectDelivery({ pitstop, events }, producer = pitstop) {
  const acked = next(events, 'acked');
  const { id } = await producer.store({}, { in: 20 });
  expect(await acked).toMatchObject([{ id }]);
}
