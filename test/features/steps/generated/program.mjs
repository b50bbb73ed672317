// Generates a program from a seed. A program is plain data, which `handler.mjs` runs as a handler.
import { seeded } from '../../../simulation/random.mjs';

export const STEP_TIMEOUT = 900;
export const RETRY_DELAY = 400;
/** A notice that is not sent at the start is sent this long after its wait is first reached. */
export const NOTICE_DELAY = 500;
const LONG_WAIT = 20_000;
/** The time that storage calls take may decide a race between members that end closer than this. */
const CLEAR_LEAD = 120;
const MAX_CHILD_DEPTH = 2;

/** Returns `flows`, each handler's nodes by its name, and the `world` in which they run. */
export function drawProgram(seed) {
  const random = seeded(seed);
  const flows = {};
  new Generator(random, flows).addFlow('root', 0, random.between(3, 7));
  const world = {
    keepsHistory: random.chance(0.25),
    // `cancel` acts differently in an app that does not know the handler.
    clientHasHandlers: random.chance(0.5),
    workerLatency: random.oneOf(1, 1, 3),
    clientLatency: random.oneOf(1, 2, 25),
  };
  return { seed, flows, world };
}

class Generator {
  #count = 0;
  #budget = 0;

  constructor(random, flows) {
    this.random = random;
    this.flows = flows;
  }

  addFlow(name, depth, budget) {
    const { random } = this;
    const outerBudget = this.#budget;
    this.#budget = budget;
    const nodes = [];
    while (this.#budget > 0) nodes.push(this.#node(depth));
    if (random.chance(0.3)) nodes.push(this.#throw(random.oneOf('fatal', 'fatal', 'always')));
    this.flows[name] = nodes;
    this.#budget = outerBudget;
    return name;
  }

  #name(prefix) {
    this.#count++;
    return `${prefix}${this.#count}`;
  }

  #block(depth) {
    const length = this.random.between(1, 2);
    return this.random.list(length, () => (this.#budget > 0 ? this.#node(depth) : this.#step(0)));
  }

  #node(depth) {
    const { random } = this;
    this.#budget--;
    const step = () => this.#step(0.08);
    const group = () => this.#group(depth);
    const wait = () => this.#wait(depth);
    const attempt = () => ({
      type: 'try',
      name: this.#name('try'),
      body: [...(random.chance(0.3) ? this.#block(depth) : []), this.#step(0.75)],
      rescue: this.#block(depth),
      rethrows: random.oneOf(false, false, false, false, false, 'same', 'cause'),
    });
    const branch = () => ({
      type: 'if',
      on: random.chance(0.5) ? step() : wait(),
      branches: [this.#block(depth), this.#block(depth)],
    });
    const loop = () => ({ type: 'loop', times: 2, body: this.#block(MAX_CHILD_DEPTH) });
    const throwOnce = () => this.#throw(random.oneOf('once', 'once', 'snooze'));
    const makers = [step, step, step, group, group, group, wait, wait, attempt, attempt];
    return random.oneOf(...makers, branch, loop, throwOnce)();
  }

  #throw(how) {
    return { type: 'throw', name: this.#name('throw'), how };
  }

  /** `tries` says how each try ends, and its last item stands for all later tries. */
  #step(failureShare) {
    const { random } = this;
    const attempts = random.chance(0.4) ? random.between(2, 3) : undefined;
    const failure = () => random.oneOf('fails', 'fails', 'fails', 'hangs');
    let tries = ['works'];
    if (random.chance(failureShare)) tries = [random.oneOf(failure(), failure(), 'fatal')];
    if (random.chance(attempts ? 0.6 : 0.12)) tries.unshift(failure());
    return {
      type: 'step',
      name: this.#name('step'),
      duration: random.oneOf(0, 0, 30, 200, 350, 700),
      readsSignal: random.chance(0.5),
      value: random.between(0, 1),
      attempts,
      tries,
      undo: random.chance(0.65) ? this.#undo() : undefined,
    };
  }

  #undo() {
    const { random } = this;
    const troubles = [['fails', 'works'], ['fails', 'works'], ['hangs', 'works'], ['fatal']];
    const tries = random.chance(0.75) ? ['works'] : random.oneOf(...troubles, ['fails']);
    return { duration: random.oneOf(0, 30), tries };
  }

  #wait(depth) {
    const { random } = this;
    const duration = random.oneOf(0, 100, 550, 1_100, LONG_WAIT);
    const type = random.oneOf('sleep', 'waitFor', depth < MAX_CHILD_DEPTH ? 'children' : 'sleep');
    const name = this.#name(type);
    if (type === 'sleep') return { type, name, duration };
    if (type === 'waitFor') {
      const notice = random.oneOf('early', 'late', undefined);
      return { type, name, notice, duration: notice ? LONG_WAIT : duration };
    }
    const child = () =>
      random.chance(0.3)
        ? undefined
        : this.addFlow(this.#name('child'), depth + 1, random.between(1, 2));
    // A child with no flow has a handler without steps.
    return { type, name, flows: random.list(random.between(1, 2), child) };
  }

  /** Each lane is a list of steps, or one wait. */
  #group(depth) {
    const { random } = this;
    const lane = () => random.list(random.oneOf(1, 1, 1, 2), () => this.#step(0.25));
    const lanes = random.list(random.oneOf(1, 2, 2), lane);
    const last = lanes.length === 1 || random.chance(0.3) ? [this.#wait(depth)] : lane();
    lanes.splice(random.between(0, lanes.length), 0, last);
    const how = random.oneOf('race', 'race', 'any', 'all');
    return {
      type: 'group',
      name: this.#name(how),
      how,
      lanes,
      isClose: isClose(lanes),
      branches: [[this.#step(0)], [this.#step(0)]],
      rescue: random.chance(0.7) ? [this.#step(0)] : undefined,
    };
  }
}

function isClose(lanes) {
  // A running call hears of a notice or of a child's end only at its next write or check.
  if (lanes.flat().some(({ type, notice }) => type === 'children' || notice)) return true;
  // A lane ends after any of its steps, if that step fails.
  const ends = lanes.map((lane) => lane.map((_, index) => sum(lane.slice(0, index + 1), timeOf)));
  return ends.some((own, index) => {
    const others = ends.slice(index + 1).flat();
    return own.some((end) => others.some((other) => Math.abs(end - other) < CLEAR_LEAD));
  });
}

function timeOf({ type, duration, attempts = 1, tries }) {
  if (type !== 'step') return duration;
  let time = 0;
  for (let index = 0; index < attempts; index++) {
    const end = tries[index] ?? tries.at(-1);
    time += (index > 0 ? RETRY_DELAY : 0) + (end === 'hangs' ? STEP_TIMEOUT : duration);
    if (end === 'works' || end === 'fatal') break;
  }
  return time;
}

function sum(items, valueOf) {
  return items.reduce((total, item) => total + valueOf(item), 0);
}
