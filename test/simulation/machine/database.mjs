const BARRIER_TOPIC = 'barrier';
/** On a server, the wake-ups of a write are collected this long after it, by the fake clock. */
const COLLECT_AFTER = 20;
const MAX_RECORDS = 10_000;

/**
 * The store that all simulated processes share. It passes the backend's own wake-ups on to them, and
 * lets the checks read what is stored.
 */
export class Database {
  /** The functions by which the listening processes are woken. */
  listeners = new Set();
  #clients = new Map();
  #watching = new AbortController();
  #snapshot;
  #collected = [];
  #isCollecting = false;
  #barriers = 0;
  #onWakeUp = () => {};

  constructor(simulation, store) {
    this.simulation = simulation;
    this.store = store;
  }

  async open() {
    this.storage = await this.clientOf('checks');
    const listening = new Promise((resolve) => {
      this.#onWakeUp = resolve;
    });
    this.watch = this.storage.watch((wakeUp) => this.#heard(wakeUp), this.#watching.signal);
    await Promise.race([listening, this.watch]);
  }

  async close() {
    this.#watching.abort();
    await this.watch;
    for (const client of this.#clients.values()) await client.close();
    await this.store.drop();
  }

  async clientOf(name) {
    if (!this.#clients.has(name)) this.#clients.set(name, await this.store.connect());
    return this.#clients.get(name);
  }

  /** Gives all the stored messages. */
  async messages() {
    this.#snapshot ??= await this.storage.list({ limit: MAX_RECORDS }, this.simulation.now);
    return this.#snapshot;
  }

  /** Must be called after each write. */
  changed() {
    this.#snapshot = undefined;
    if (!this.store.isRemote || this.#isCollecting) return;
    this.#isCollecting = true;
    this.simulation.scheduler.outside(COLLECT_AFTER, () => this.#collectWakeUps());
  }

  #heard(wakeUp) {
    this.#onWakeUp(wakeUp);
    if (wakeUp.topic === BARRIER_TOPIC) return;
    if (this.store.isRemote) this.#collected.push(wakeUp);
    else this.#passOn(wakeUp);
  }

  #passOn(wakeUp) {
    for (const listener of this.listeners) listener(wakeUp);
  }

  /**
   * A server sends wake-ups in real time, which the fake clock would outrun. They come in order, so
   * all earlier ones have arrived once the wake-up of one more write has.
   */
  async #collectWakeUps() {
    this.#isCollecting = false;
    this.#barriers++;
    const heard = new Promise((resolve) => {
      this.#onWakeUp = ({ topic }) => topic === BARRIER_TOPIC && resolve();
    });
    const record = {
      ...{ id: `barrier:${this.#barriers}`, topic: BARRIER_TOPIC, format: 1, version: 'barrier' },
      ...{ payload: {}, dueAt: 1, visibleAt: 1, attempts: 0, schedule: null, retry: null },
      ...{ scheduleId: null, trace: null, token: null, leaseEnd: null, remaining: null },
      ...{ firstTriedAt: null, lastError: null },
    };
    await this.storage.put([{ record, ifExists: 'replace', fresh: true }], this.simulation.now);
    await heard;
    await this.storage.remove([record.id]);
    for (const wakeUp of this.#collected.splice(0)) this.#passOn(wakeUp);
  }
}
