const EFFECTS = {
  slowRequest: { requestDelay: 2_000 },
  slowAnswer: { answerDelay: 2_000 },
  // This answer comes after `requestTimeout`.
  lateAnswer: { answerDelay: 3_500 },
  refuse: { refuses: true },
  loseAnswer: { losesAnswer: true },
  crash: { crashes: true },
};
export const CALL_FAULTS = Object.keys(EFFECTS);

const SLOW_TOPIC = { requestDelay: 2_500 };
const NO_FAULT = {};
/** The steps whose first argument lists the records that they write. */
const BATCH_WRITES = ['put', 'remove', 'settle', 'renew', 'amend'];

const idOf = (entry) => entry.record?.id ?? entry.id ?? entry;

/** Decides which storage calls go wrong, and tells the model what each fault may excuse. */
export class Faults {
  #planned = [];
  #slowTopics = new Map();
  #locks = new Map();
  #slowDatabase = { until: 0 };

  constructor(simulation) {
    this.simulation = simulation;
  }

  /** After `skip` calls of `method`, or of any, the next `count` calls of the process go wrong. */
  plan(process, { fault, method, skip, count }) {
    this.#planned.push({ process, fault, method, skip, count });
  }

  /** Slows the requests that are about one topic alone: those for its ledger, keys and batches. */
  slowDown(topic, duration) {
    const { now, model, world } = this.simulation;
    this.#slowTopics.set(topic, now + duration);
    model.addTrouble({ kind: 'slowTopic', topic, until: now + duration + 2 * world.lockTime });
  }

  /** Delays each request of every process, as a database with too much work would. */
  slowDownAll(requestDelay, duration) {
    this.#slowDatabase = { requestDelay, until: this.simulation.now + duration };
  }

  /** Locks a record, as an open transaction of the app would. */
  lock({ id, version }, duration) {
    const { now, model, world } = this.simulation;
    this.#locks.set(id, { id, version, until: now + duration });
    model.addTrouble({ kind: 'lock', id, until: now + duration + world.lockTime + 5_000 });
  }

  clear() {
    this.#planned = [];
  }

  faultFor({ process, method, args: [first] }) {
    const { now, model } = this.simulation;
    const id = method === 'getMany' ? first[0] : first;
    const topic = first?.topic ?? (typeof id === 'string' && id.split('pitstop:limit:')[1]);
    if (method !== 'list' && this.#slowTopics.get(topic) > now) return SLOW_TOPIC;

    for (const plan of this.#planned) {
      if (plan.process !== process || plan.count === 0) continue;
      if (plan.method !== undefined && plan.method !== method) continue;
      plan.skip--;
      if (plan.skip >= 0) continue;
      plan.count--;
      if (plan.fault !== 'crash') model.addStorageTrouble(process);
      return EFFECTS[plan.fault];
    }
    return this.#slowDatabase.until > now ? this.#slowDatabase : NO_FAULT;
  }

  /**
   * Gives how long a call waits for a lock, and its error if it gives up then. A claim, `take` and
   * `mark` do not wait, so the locked records are taken out of their arguments.
   */
  async lockFor(call) {
    const { now, database, library } = this.simulation;
    for (const [id, { until }] of this.#locks) if (until <= now) this.#locks.delete(id);
    if (this.#locks.size === 0) return undefined;

    const { method, args, lockWait = Infinity } = call;
    const [first] = args;
    if (method === 'claim') {
      args[0] = { ...first, except: [...(first.except ?? []), ...this.#locks.values()] };
    }
    if (method === 'take' || method === 'mark') {
      args[0] = first.filter(({ id }) => !this.#locks.has(id));
    }

    let written = [];
    if (BATCH_WRITES.includes(method)) written = first;
    if (method === 'move') written = [first];
    const isBulk = method === 'removeMany' || method === 'revive';
    if (isBulk) written = await database.storage.list({ ...first, limit: 1_000 }, now);
    const lock = written.map((entry) => this.#locks.get(idOf(entry))).find(Boolean);
    if (!lock) return undefined;

    const left = lock.until - now;
    if (isBulk || left <= lockWait) return { wait: left };
    return { wait: lockWait, error: new library.UnfinishedBatch('locked') };
  }
}
