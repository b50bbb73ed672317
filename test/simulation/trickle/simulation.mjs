import { perform } from '../app/events.mjs';
import { Scheduler, T0 } from '../machine/scheduler.mjs';
import { Simulation } from '../simulation.mjs';
import { FAULT_AT, FAULT_LASTS, QUIET_AFTER, SETTLED_AT, TOPIC } from './scenario.mjs';

/** The latest that a message may start, in milliseconds after it is stored and due. */
const LATENESS = { calm: 50, burst: 1_000, afterFault: 2_000 };
/** The requests that a message needs, and those that each further process may add in a second. */
const REQUESTS = { perMessage: 4.2, perSecond: 1.7 };
/** The milliseconds that each request takes longer while the database is slow. */
const SLOW_REQUEST = 250;

/** Puts off the tasks of a process until its `frozenUntil`, as a SIGSTOP or a busy event loop does. */
class FreezingScheduler extends Scheduler {
  after(delay, process, run) {
    const runUnlessFrozen = () => {
      if (task.isCancelled) return undefined;
      const left = (process?.frozenUntil ?? 0) - this.elapsed;
      return left > 0 ? void super.after(left + 1, process, runUnlessFrozen) : run();
    };
    const task = super.after(delay, process, runUnlessFrozen);
    return task;
  }
}

/** The simulation with a trickle of messages. It checks promise 16 beside all the others. */
export class TrickleSimulation extends Simulation {
  scheduler = new FreezingScheduler();
  /** When each message was due, by name, unless the struck process has leased it. */
  #dueAt = new Map();
  #victim;
  /** While the database is slow, claims of any other worker would only slow it further. */
  #onlyClaimer;
  #calm = { requests: 0, messages: 0 };

  async run() {
    const { gap, until, ahead, fault } = this.scenario.trickle;
    for (let at = 500; at < until; at += gap) {
      const when = at + (gap / 2) * this.random.next();
      this.scheduler.outside(when, () => this.#store([`trickle ${at}`], { ahead }));
    }
    if (fault) {
      this.scheduler.outside(FAULT_AT, () => this.#strike(fault));
      this.scheduler.outside(until + QUIET_AFTER, () => this.#checkAllListen());
    }
    return super.run();
  }

  async observe(call, result) {
    if (this.#isCalm) this.#calm.requests++;
    if (call.method === 'claim' && call.process === this.#victim) {
      for (const { payload } of result) this.#dueAt.delete(payload.name);
    }
    if (call.method === 'claim' && this.#onlyClaimer && call.process !== this.#onlyClaimer) {
      this.fail('one worker claims', 'A worker that stands by has claimed on a slow database.');
    }
    await super.observe(call, result);
  }

  startRun(process, topic, items) {
    const { fault } = this.scenario.trickle;
    const { name } = items[0].message;
    const late = this.now - (this.#dueAt.get(name) ?? Infinity);
    this.#dueAt.delete(name);
    if (this.#isCalm) this.#calm.messages++;
    let bound = this.scheduler.elapsed < FAULT_AT ? LATENESS.calm : LATENESS.afterFault;
    // The trickle waits for a slot while a burst fills them all.
    if (fault === 'burst' && bound > LATENESS.calm) {
      bound = name.startsWith('slow') ? LATENESS.burst : Infinity;
    }
    if (fault && late > bound) this.fail('lateness', `${name} started ${late} ms late.`);
    return super.startRun(process, topic, items);
  }

  get #isCalm() {
    return this.scheduler.elapsed >= SETTLED_AT && this.scheduler.elapsed < FAULT_AT;
  }

  /** Stores from the process that has no handlers, if there is one, and otherwise from any. */
  #store(names, { ahead = 0, takes = 20 }) {
    const up = this.fleet.processes.filter(({ isUp }) => isUp);
    const process = this.world.hasClient ? up.length - 1 : this.random.between(0, 11);
    for (const name of names) this.#dueAt.set(name, this.now + ahead);
    const messages = names.map((name) => ({
      payload: { name, takes, script: [] },
      options: { id: name, topic: TOPIC, in: ahead },
    }));
    return perform(this, { kind: 'storeMany', process, messages });
  }

  #strike(fault) {
    const { world, model, fleet } = this;
    this.#checkCost();
    const watcher = model.runs.at(-1).process;
    const storeSlow = (length) => {
      const names = Array.from({ length }, (_, index) => `slow ${index}`);
      return this.#store(names, { takes: FAULT_LASTS });
    };
    if (fault === 'burst') return storeSlow(world.concurrency * world.replicas - 1);
    if (fault === 'slowDatabase') {
      this.#onlyClaimer = watcher;
      this.scheduler.outside(FAULT_LASTS, () => {
        this.#onlyClaimer = undefined;
      });
      return this.faults.slowDownAll(SLOW_REQUEST, FAULT_LASTS);
    }
    if (fault === 'fill') return storeSlow(world.concurrency);
    if (fault === 'stop') return watcher.stop(() => fleet.replace(watcher));
    this.#victim = watcher;
    this.#excuseLeased();
    if (fault === 'kill') return watcher.crash();
    watcher.frozenUntil = this.scheduler.elapsed + FAULT_LASTS;
  }

  /** A message that the struck process has just leased waits for that process, or for its lease. */
  #excuseLeased() {
    for (const [name, dueAt] of this.#dueAt) {
      if (dueAt <= T0 + FAULT_AT) this.#dueAt.delete(name);
    }
  }

  #checkCost() {
    const { requests, messages } = this.#calm;
    const others = this.world.replicas - 1;
    const seconds = (FAULT_AT - SETTLED_AT) / 1_000;
    const budget = REQUESTS.perMessage * (messages + 1) + REQUESTS.perSecond * others * seconds;
    if (requests > budget) {
      this.fail('cost ignores processes', `${messages} messages took ${requests} requests.`);
    }
    if (this.database.listeners.size !== 2) {
      this.fail('one worker listens', `${this.database.listeners.size - 1} workers listen.`);
    }
  }

  #checkAllListen() {
    if (this.database.listeners.size < this.fleet.processes.length) {
      this.fail('an idle fleet listens', 'A process still stands by.');
    }
  }
}
