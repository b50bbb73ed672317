/** The kinds of trouble that can cost a process its leases, or delay its writes. */
export const STORAGE_TROUBLE = ['storage', 'lock', 'slowTopic'];
export const ANY_TROUBLE = [...STORAGE_TROUBLE, 'crash'];

/** After a storage fault, the longest that its answer and the retries of its request may take. */
const FAULT_LASTS = 8_000;

/**
 * What the app has seen happen: its calls, the runs of its handlers, and the faults. The checks
 * compare Pitstop's behaviour with this. Times are epoch milliseconds.
 */
export class Model {
  /** Each version of each message, by the `name` in its payload. */
  messages = new Map();
  /** The same messages by the `version` of their records, once they have been seen stored. */
  byVersion = new Map();
  calls = [];
  runs = [];
  holds = [];
  troubles = [];
  #callCounts = new Map();
  #recordedSteps = new Set();

  constructor(simulation) {
    this.simulation = simulation;
  }

  get now() {
    return this.simulation.now;
  }

  // Calls of the service.

  startCall(process, event) {
    const call = { ...event, process, calledAt: this.now, answeredAt: Infinity };
    this.calls.push(call);
    event.messages?.forEach((drawn, index) => this.#addMessage(drawn, { call, index }));
    const target = event.id ?? event.filter ?? event.selection ?? event.topic;
    this.simulation.log(process.name, 'calls', event.kind, target);
    return call;
  }

  endCall(call, { result, error }) {
    Object.assign(call, { result, error, answeredAt: this.now, isConfirmed: !error });
    this.simulation.log(call.process.name, 'ends', call.kind, error?.message ?? result);
  }

  /** Gives the calls of these kinds that name a message by its id, or by a filter that it may match. */
  callsOn(message, ...kinds) {
    const { id, options } = message;
    const concerns = ({ filter, selection, id: named }) => {
      if (selection) return this.firstMatchOf(message, selection) !== undefined;
      if (!filter) return named === id;
      return filter.topic === options.topic && (!filter.key || filter.key === options.key);
    };
    return this.calls.filter((call) => kinds.includes(call.kind) && concerns(call));
  }

  /** Gives the oldest of a message and those from which it stems that a `purge` selects. */
  firstMatchOf(message, selection) {
    const { id, call, options } = message;
    const above = message.parent ?? message.source;
    const { tag, key, idPrefix } = selection;
    const matches =
      options.tags?.includes(tag) ||
      (key !== undefined && options.key === key) ||
      (idPrefix !== undefined && call && id.startsWith(idPrefix));
    return (above && this.firstMatchOf(above, selection)) ?? (matches ? message : undefined);
  }

  // Runs of handlers.

  startRun(process, topic, items) {
    const [{ context }] = items;
    const run = {
      process,
      topic,
      options: process.topics[topic],
      key: context.key,
      session: context.session,
      items,
      startedAt: this.now,
      endedAt: Infinity,
      succeeded: [],
      // MongoDB calls the handler again in the same session after a write conflict.
      isRepeat:
        Boolean(context.session) && this.runs.some((old) => old.session === context.session),
    };
    this.runs.push(run);
    for (const item of items) {
      const message = this.messages.get(item.message.name);
      message.runs.push(run);
      message.id ??= item.context.id;
    }
    return run;
  }

  endRun(run) {
    run.endedAt = Math.min(run.endedAt, this.now);
  }

  resumeRun(run) {
    // Promises that have already settled still call their callbacks after a simulated crash.
    if (!run.process.hasExited) run.endedAt = Infinity;
  }

  succeeded(run, items) {
    run.succeeded = items.map(({ message, context }) => ({
      message: this.messages.get(message.name),
      deliveryKey: context.deliveryKey,
    }));
    for (const { message, deliveryKey } of run.succeeded) {
      message.successes.set(deliveryKey, run);
    }
  }

  /** The transaction of this session has committed, and so has the effect of its latest run. */
  committed(session) {
    const run = this.runs.findLast((each) => each.session === session);
    for (const { message, deliveryKey } of run?.succeeded ?? []) {
      const isExcused = !message.parent && this.mayBeStoredTwice(message);
      if (message.commits.has(deliveryKey) && !isExcused) {
        this.simulation.fail('commits once', `${message.name} has committed twice.`);
      }
      message.commits.set(deliveryKey, this.now);
    }
  }

  /** Gives how often this was called before with the same name. */
  countCall(name) {
    const count = this.#callCounts.get(name) ?? 0;
    this.#callCounts.set(name, count + 1);
    return count;
  }

  addHold(topic, duration) {
    this.holds.push({ topic, from: this.now, until: this.now + duration });
  }

  /** The snooze of a step holds its topic only if the call then ends for that retry delay. */
  addPossibleHold(topic, duration) {
    this.holds.push({ topic, from: this.now, until: this.now + duration, isUnsure: true });
  }

  // Steps and children.

  stepStarted(name, deliveryKey) {
    const message = this.messages.get(name.split('#')[0]);
    if (this.#recordedSteps.has(`${name} ${deliveryKey}`) && !this.mayBeStoredTwice(message)) {
      this.simulation.fail('steps run once', `The recorded step ${name} ran again.`);
    }
  }

  stepRecorded(name, deliveryKey) {
    this.#recordedSteps.add(`${name} ${deliveryKey}`);
  }

  addChildren(parentName, children) {
    const parent = this.messages.get(parentName);
    for (const child of children) {
      if (!this.messages.has(child.payload.name)) this.#addMessage(child, { parent });
    }
  }

  heardOf(children, outcomes) {
    children.forEach(({ payload }, index) => {
      this.messages.get(payload.name).heard ??= { ...outcomes[index], at: this.now };
    });
  }

  /** Adds a copy or an `onDead` message, which stems from `source`. */
  addDerived(drawn, source, dueAt) {
    return this.#addMessage(drawn, { source, dueAt, payload: drawn.payload });
  }

  /** Gives the message that a call has stored, and from which this one stems. */
  rootOf(message) {
    const above = message.parent ?? message.source;
    return above ? this.rootOf(above) : message;
  }

  /** A store whose answer is lost is sent again, and may find that its message has ended. */
  mayBeStoredTwice({ call, parent, source, isStoredAgain }) {
    if (call) return this.wasTroubled(['storage'], call.calledAt, call.answeredAt);
    return Boolean(isStoredAgain) || this.mayBeStoredTwice(parent ?? source);
  }

  // Trouble.

  addTrouble(trouble) {
    this.troubles.push({ ...trouble, from: this.now });
    this.simulation.log('trouble:', trouble.kind, trouble.id ?? trouble.topic);
  }

  addStorageTrouble(process) {
    const leasesEndAt = Math.max(process.leasesEndAt, this.now + this.simulation.world.lockTime);
    this.addTrouble({ kind: 'storage', until: leasesEndAt + FAULT_LASTS });
  }

  addCrash(process) {
    const leasesEndAt = Math.max(process.leasesEndAt, this.now + this.simulation.world.lockTime);
    this.addTrouble({ kind: 'crash', process, until: leasesEndAt + 1_000 });
  }

  exited(process) {
    for (const run of this.runs) if (run.process === process) this.endRun(run);
    // A write that was on its way may still be applied, a moment later.
    for (const call of this.calls) {
      if (call.process === process) call.answeredAt = Math.min(call.answeredAt, this.now + 3_000);
    }
  }

  troublesIn(kinds, from, to = this.now) {
    return this.troubles.filter(
      (trouble) => kinds.includes(trouble.kind) && trouble.from <= to && trouble.until >= from,
    );
  }

  wasTroubled(kinds, from, to) {
    return this.troublesIn(kinds, from, to).length > 0;
  }

  hasTrouble(kinds) {
    return this.wasTroubled(kinds, this.now);
  }

  // What is stored.

  /** Notes which messages are stored, dead or gone. */
  observe(records) {
    const stored = new Set();
    for (const record of records) {
      const message = this.messages.get(record.payload.name);
      stored.add(message);
      message.id ??= record.id;
      message.wasStored = true;
      message.seenAt ??= this.now;
      message.goneAt = undefined;
      this.byVersion.set(record.version, message);
      if (record.visibleAt < this.simulation.library.NEVER) continue;
      message.hasDied = true;
      message.deaths.add(`${record.id} ${record.lastError?.at}`);
    }
    for (const message of this.messages.values()) {
      const wasWritten = message.wasStored || message.call?.answeredAt <= this.now;
      if (wasWritten && !stored.has(message)) message.goneAt ??= this.now;
    }
  }

  /**
   * A message has the `call` that stored it and its `index` in that call, or a `parent`, or else
   * the `source` of which it is a copy or an `onDead` message.
   */
  #addMessage({ payload: { name }, options }, origin) {
    const inherited = (origin.parent ?? origin.source)?.tags ?? [];
    this.messages.set(name, {
      name,
      id: options.id,
      options,
      ...origin,
      addedAt: this.now,
      runs: [],
      sagas: [],
      successes: new Map(),
      commits: new Map(),
      tags: new Set([...inherited, ...(options.tags ?? [])]),
      deaths: new Set(),
      copies: [],
      onDeadMessages: [],
    });
    return this.messages.get(name);
  }
}
