import { useSimulation } from '../../../simulation/machine/fake-runtime.mjs';
import { Scheduler } from '../../../simulation/machine/scheduler.mjs';
import { seeded } from '../../../simulation/random.mjs';
import { bootApp } from './app.mjs';
import { NOTICE_DELAY } from './program.mjs';

export const ROOT = 'root';
const RESTART_AFTER = 100;
const LOOK_EVERY = 1_000;
const TIME_LIMIT = 20 * 60_000;

/**
 * Runs a program once, until each of its messages is gone or dead. A worker runs the handlers, and
 * a client stores and notifies. The points that the worker reaches are numbered from 1, and
 * `faults` says at which of them it crashes, or the message is cancelled and by whom.
 */
export class ProgramRun {
  scheduler = new Scheduler();
  log = [];
  /** What each point was, such as "before amend". */
  points = [];
  problems = [];
  /** The `lastError` of each dead message at the end, by the message's path. */
  deaths = new Map();
  /** The latest `HandlerCall` of each message, by its path. */
  latestCalls = new Map();
  #seen = new Set();
  #isStored = false;
  /** How many calls of the client and the worker to Pitstop have not been answered. */
  #pending = 0;
  #worker;
  #client;

  constructor({ library, store }, program, faults = []) {
    this.library = library;
    this.store = store;
    this.program = program;
    this.faults = faults;
  }

  async run() {
    const { scheduler, store } = this;
    // With no jitter, the retry delays before a race ends are the same in each run.
    useSimulation({ scheduler, random: { ...seeded(this.program.seed), next: () => 0.5 } });
    this.#client = this.#start({ isWorker: false });
    this.#worker = this.#start({ isWorker: true });
    await scheduler.advance(LOOK_EVERY);
    this.#ask(this.#client, (pitstop) =>
      pitstop.store({ flow: ROOT, path: ROOT }, { topic: 'flow', id: ROOT }),
    );
    await this.#runToEnd();
    await store.empty(scheduler.now);
    return this;
  }

  fail(problem) {
    this.problems.push(problem);
  }

  /** Adds an event to the log. What a process does after its crash has not happened. */
  note(process, event) {
    const noted = { index: this.log.length, at: this.scheduler.elapsed, ...event };
    if (!process.hasExited) this.log.push(noted);
    return noted;
  }

  noteEnd(started, end) {
    const { message, name } = started;
    Object.assign(started, { end, endIndex: this.log.length });
    this.note(this.#client, { kind: 'end', message, name, end });
  }

  countFailures(message, name) {
    const hasFailed = ({ end, plans }) => end === 'failed' || plans === 'hangs';
    const isOwn = (event) => event.message === message && event.name === name;
    return this.log.filter((event) => event.kind === 'step' && isOwn(event) && hasFailed(event))
      .length;
  }

  isFirst(key) {
    const isNew = !this.#seen.has(key);
    this.#seen.add(key);
    return isNew;
  }

  notify(id, name, when) {
    if (!this.isFirst(`notice ${id} ${name}`)) return;
    const send = (pitstop) => pitstop.notify(id, name, `sent ${when}`);
    this.#ask(this.#client, send, when === 'late' ? NOTICE_DELAY : 0);
  }

  reach(process, label) {
    if (label === 'after put') this.#isStored = true;
    if (process !== this.#worker || process.hasExited || !this.#isStored) return;
    this.points.push(label);
    for (const { at, does } of this.faults) {
      if (at !== this.points.length) continue;
      if (does === 'crash') this.#crash(label);
      else this.#cancel(does === 'cancelHere' && process.pitstop ? process : this.#client, label);
    }
  }

  #start(role, delay = 0) {
    const process = { hasExited: false };
    this.scheduler.after(delay, process, async () => {
      process.pitstop = await bootApp(this, process, role);
    });
    return process;
  }

  /** Has a process call Pitstop. If it crashes first, the client repeats the call. */
  #ask(process, call, delay = 0) {
    this.#pending++;
    const ask = async () => {
      await call(process.pitstop).catch((error) => this.fail(`A call failed: ${error.stack}`));
      if (process.hasExited) return;
      process.onCrash = undefined;
      this.#pending--;
    };
    process.onCrash = () => {
      this.#pending--;
      this.#ask(this.#client, call);
    };
    this.scheduler.after(delay, process, ask);
  }

  #crash(label) {
    const worker = this.#worker;
    this.note(worker, { kind: 'crash', label });
    worker.hasExited = true;
    worker.onCrash?.();
    this.#worker = this.#start({ isWorker: true }, RESTART_AFTER);
  }

  #cancel(process, label) {
    this.#ask(process, async (pitstop) => {
      this.note(this.#client, { kind: 'cancel', label });
      const answer = await pitstop.cancel(ROOT);
      this.note(this.#client, { kind: 'answer', answer });
    });
  }

  async #runToEnd() {
    const { scheduler, store } = this;
    const isDead = ({ visibleAt }) => visibleAt >= this.library.NEVER;
    let messages;
    do {
      await scheduler.advance(LOOK_EVERY);
      messages = await store.messages(scheduler.now);
    } while ((this.#pending > 0 || !messages.every(isDead)) && scheduler.elapsed < TIME_LIMIT);
    if (this.#pending > 0) this.fail('A call of Pitstop was never answered.');
    for (const record of messages) {
      const call = this.log.find(({ id }) => id === record.id);
      const path = call?.message ?? record.id;
      if (isDead(record)) this.deaths.set(path, record.lastError?.message ?? '');
      else this.fail(`The message ${path} never ended.`);
    }
  }
}
