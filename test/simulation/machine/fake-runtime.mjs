// The timers, clocks and random numbers that the simulated build of Pitstop gets in place of Node's.
import crypto from 'node:crypto';
import { seeded } from '../random.mjs';

/** A turn of the event loop takes a little time, or a loop that waits for the clock would never end. */
const TURN = 0.25;

let scheduler;
let random = seeded(0);
let serial = 0;

/** Makes the fake runtime follow a new simulation. */
export function useSimulation(simulation) {
  scheduler = simulation.scheduler;
  random = simulation.random;
  serial = 0;
}

class Timer {
  constructor(delay, run, repeats) {
    const process = scheduler.current;
    const fire = () => {
      if (repeats) this.task = scheduler.after(delay, process, fire);
      run();
    };
    this.task = scheduler.after(delay, process, fire);
  }

  unref() {
    return this;
  }
}

function clear(timer) {
  if (timer) timer.task.isCancelled = true;
}

const timers = {
  setTimeout: (run, ms, ...args) => new Timer(Math.max(1, ms), () => run(...args), false),
  setInterval: (run, ms) => new Timer(Math.max(1, ms), run, true),
  setImmediate: (run) => new Timer(TURN, run, false),
  clearTimeout: clear,
  clearInterval: clear,
};

const performance = { now: () => scheduler.elapsed };

export const fakeGlobals = {
  ...timers,
  performance,
  fakeNow: () => scheduler.now,
  fakeRandom: () => random.next(),
};

/**
 * Node's async contexts slow every promise down, and no simulated handler depends on them. These
 * two classes run their callbacks with no context.
 */
const asyncHooks = {
  AsyncResource: class {
    static bind = (run) => run;
    runInAsyncScope = (run) => run();
  },
  AsyncLocalStorage: class {
    run = (_store, run, ...args) => run(...args);
    exit = (run) => run();
    getStore = () => undefined;
  },
};

export const fakeModules = {
  'node:async_hooks': asyncHooks,
  'node:timers': timers,
  'node:timers/promises': {
    setTimeout: (ms) => new Promise((resolve) => timers.setTimeout(resolve, ms)),
    setImmediate: () => new Promise((resolve) => timers.setImmediate(resolve)),
  },
  'node:perf_hooks': { performance },
  'node:crypto': {
    ...crypto,
    randomBytes: (length) => Buffer.from(random.list(length, () => random.between(0, 255))),
  },
};

/** Replaces the counter in Pitstop's versions, which would else depend on the seeds that ran before. */
export function nextSerial() {
  serial++;
  return serial.toString(36);
}
