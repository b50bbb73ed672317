import { setImmediate, setTimeout } from 'node:timers/promises';
import type { FactoryProvider } from '@nestjs/common';
import { PitstopError, PitstopValidationError } from '../core/errors.js';
import { checkKeys } from '../core/input/known-keys.js';
import { addDuration, type Duration } from '../core/schedule/duration.js';
import { parseInstant, type Instant } from '../core/schedule/instant.js';
import { runtimeProvider } from '../module/providers.js';
import type { Runtime } from '../module/runtime.js';
import { PITSTOP_CLOCK, PITSTOP_RUNTIME, PITSTOP_STORAGE } from '../module/tokens.js';
import type { PitstopStorage } from '../storage/storage.js';
import { withoutWaitingForMongo } from './absent-mongo.js';
import { FakeClock } from './fake-clock.js';
import { Happenings, type Happening } from './happenings.js';
import { TestStorage } from './test-storage.js';
import { UnhandledTopics } from './unhandled.js';

export interface PitstopTesterOptions {
  /** Where the fake clock starts. Default: the real time. */
  now?: Instant;
  /** A backend to use under the fake clock. Default: memory. */
  storage?: PitstopStorage;
}

export interface AdvanceOptions {
  /** `false` lets time pass while handlers run, as a test of a timeout needs. Default: `true`. */
  waitForHandlers?: boolean;
}

/** The part of the builder from `Test.createTestingModule` that the tester uses. */
export interface ModuleBuilder {
  compile?(...args: never[]): Promise<unknown>;
  overrideProvider(token: unknown): {
    useValue(value: unknown): unknown;
    useFactory(options: {
      factory: (...args: never[]) => unknown;
      inject?: FactoryProvider['inject'];
    }): unknown;
  };
}

/**
 * Work that is unfinished after this many ticks of the event loop must be waiting for real I/O, so
 * the tester then polls with a timer.
 */
const QUICK_TICKS = 50;
/**
 * After this many ticks, which take a few seconds, the polling no longer keeps the process alive.
 * A test may have timed out while it waited for a handler that never ends.
 */
const PATIENT_TICKS = 5_000;

/** Runs an app's real Pitstop on a fake clock, with no database. */
export class PitstopTester {
  private readonly clock: FakeClock;
  private readonly storage: PitstopStorage;
  private readonly runtimes: Runtime[] = [];
  private readonly happenings = new Happenings();
  private readonly unhandled = new UnhandledTopics();

  constructor(options: PitstopTesterOptions = {}) {
    checkKeys(options, ['now', 'storage'], 'PitstopTester option');
    this.clock = new FakeClock(
      options.now === undefined ? FakeClock.realTime() : parseInstant(options.now, 'now'),
    );
    this.storage = options.storage ?? new TestStorage();
  }

  get now(): Date {
    return new Date(this.clock.now());
  }

  /**
   * Replaces Pitstop's storage and clock in a testing module, and returns the builder. Apps that
   * share a tester act as replicas of each other.
   */
  install<B extends ModuleBuilder>(builder: B): B {
    builder.overrideProvider(PITSTOP_STORAGE).useValue(this.storage);
    builder.overrideProvider(PITSTOP_CLOCK).useValue(this.clock);
    builder.overrideProvider(PITSTOP_RUNTIME).useFactory({
      inject: runtimeProvider.inject,
      factory: (...args) => {
        const runtime = runtimeProvider.useFactory(...args) as Runtime;
        this.runtimes.push(runtime);
        this.happenings.follow(runtime);
        this.unhandled.follow(runtime);
        return runtime;
      },
    });
    const compile = builder.compile?.bind(builder);
    if (compile) builder.compile = (...args) => withoutWaitingForMongo(() => compile(...args));
    return builder;
  }

  /**
   * Moves the clock forward by `duration`, and runs everything that falls due, in order. Returns
   * the deliveries that have ended since the last call.
   */
  async advance(duration: Duration, options?: AdvanceOptions): Promise<Happening[]> {
    return this.runUntil(addDuration(this.clock.now(), duration, 'duration'), options);
  }

  /** Like `advance`, but moves the clock to `time`, which must not be in its past. */
  async advanceTo(time: Instant, options?: AdvanceOptions): Promise<Happening[]> {
    const until = parseInstant(time, 'time');
    if (until >= this.clock.now()) return this.runUntil(until, options);
    throw new PitstopValidationError(
      `The clock cannot go back: it is at ${this.now.toISOString()}.`,
    );
  }

  /** Moves the clock and runs nothing, as if the app were down. `advance(0)` then catches up. */
  skip(duration: Duration): void {
    this.clock.jumpTo(addDuration(this.clock.now(), duration, 'duration'));
  }

  private async runUntil(until: number, { waitForHandlers = true }: AdvanceOptions = {}) {
    if (!this.runtimes.some((runtime) => runtime.lifecycle.booted)) {
      throw new PitstopError(
        'PITSTOP_SETUP',
        'Pitstop has not booted. Call tester.install(builder) on a module that imports ' +
          'PitstopModule, compile it, and await its init().',
      );
    }
    const maintenances = this.runtimes.map(({ maintenance }) => maintenance);
    // Heartbeats run on a real timer, which the fake clock does not fire, so they are sent here.
    const sendHeartbeats = () => Promise.all(maintenances.map(({ heartbeat }) => heartbeat.run()));
    do {
      await sendHeartbeats();
      await waitUntilIdle(this.runtimes, waitForHandlers);
    } while (this.clock.step(until));
    await sendHeartbeats();
    for (const { scheduler } of maintenances) await scheduler.run(true);
    await waitUntilIdle(this.runtimes, waitForHandlers);
    return this.happenings.dequeueEnded();
  }
}

async function waitUntilIdle(runtimes: Runtime[], waitForHandlers: boolean): Promise<void> {
  const busy = (runtime: Runtime) =>
    runtime.busy || (waitForHandlers && runtime.engine.running > 0);
  await setImmediate();
  for (let tick = 0; runtimes.some(busy); tick++) {
    if (tick < QUICK_TICKS) await setImmediate();
    else await setTimeout(1, undefined, { ref: tick < PATIENT_TICKS });
  }
}
