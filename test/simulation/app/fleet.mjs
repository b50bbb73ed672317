import { EVENTS } from '../scenario/subscribers.mjs';
import { Process } from './process.mjs';

/** Pitstop copies the messages of `EVENTS` as a batch handler with these options would take them. */
const COPYING = { size: 200, wait: 0, perKey: { concurrency: 1, ifDead: 'continue' } };

/** Keeps the replicas running, and rolls deploys through them. */
export class Fleet {
  /** The latest life of each replica. */
  processes = [];
  /** The options of the handlers, by topic, as the latest deploy has set them. */
  topics;
  /** Every life of every replica. */
  lives = [];
  #isShutDown = false;

  constructor(simulation) {
    this.simulation = simulation;
    const { topics, uses } = simulation.world;
    this.topics = Object.fromEntries(topics.map(({ name, options }) => [name, options]));
    if (uses.subscribers) this.topics[EVENTS] = COPYING;
  }

  get workers() {
    return this.processes.filter(({ name }) => name !== 'client');
  }

  /** Whether every worker is up and has the latest options. */
  get isSteady() {
    return this.workers.every(({ isUp, topics }) => isUp && topics === this.topics);
  }

  /** Gives the options for a topic of each worker that has been alive since `time`. */
  optionsSince(topic, time) {
    const alive = this.lives.filter(({ exitedAt = Infinity }) => exitedAt >= time);
    return [...new Set(alive.flatMap(({ topics }) => topics[topic] ?? []))];
  }

  async start(replicas, hasClient) {
    this.#isShutDown = false;
    const names = Array.from({ length: replicas }, (_, index) => `worker ${index}`);
    if (hasClient) names.push('client');
    this.processes = names.map((name) => this.#create(name));
    for (const process of this.processes) await process.start();
  }

  /** Gives one of the processes that are up, if there is any. */
  pick(number) {
    const up = this.processes.filter(({ isUp }) => isUp);
    return up[number % up.length];
  }

  async replace(exited) {
    if (this.#isShutDown) return;
    const process = this.#create(exited.name);
    this.processes[this.processes.indexOf(exited)] = process;
    await process.start();
  }

  /** Restarts each worker with new options, one every `apart` milliseconds. */
  deploy(changes, apart) {
    const { scheduler } = this.simulation;
    const changed = Object.entries(this.topics).map(([name, options], index) => [
      name,
      { ...options, ...changes[index] },
    ]);
    this.topics = Object.fromEntries(changed);
    const restart = (index) => {
      const process = this.processes[index];
      if (process.topics === this.topics) return;
      if (process.isUp) process.stop(() => this.replace(process));
      else scheduler.outside(500, () => restart(index));
    };
    this.workers.forEach((_, index) => scheduler.outside(index * apart, () => restart(index)));
  }

  /** Deploys the subscribers that are left out, so that their copies can end. */
  deployAllSubscribers() {
    const all = Object.values(this.topics);
    if (!all.some(({ isLeftOut }) => isLeftOut)) return;
    this.deploy(
      all.map(() => ({ isLeftOut: false })),
      0,
    );
  }

  shutDown() {
    this.#isShutDown = true;
    for (const process of this.processes) if (process.isUp) process.stop(() => {});
  }

  #create(name) {
    const process = new Process(this.simulation, name, name === 'client' ? {} : this.topics);
    this.lives.push(process);
    return process;
  }
}
