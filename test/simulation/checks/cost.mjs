import { ANY_TROUBLE } from '../model.mjs';

const WRITES = [
  'put',
  'remove',
  'mark',
  'swap',
  'amend',
  'settle',
  'move',
  'removeMany',
  'revive',
  'swapMany',
];
/** A system counts as idle when nothing has happened for this long. */
const SETTLES_IN = 4_000;
/** A blocked key is checked once a minute at most, which takes a claim and a settlement. */
const KEY_CHECK = { every: 60_000, writes: 3 };
/** The requests that a process may make for each piece of work, and for each second. */
const BUDGET = { perWork: 25, perSecond: 1.5, perWaitingSecond: 4 };
/** A call of `result` that waits may make this many requests a second. */
const RESULT_POLLS = 3;

/** Counts the requests to the database, and fails if they are out of proportion to the work. */
export class CostCheck {
  requests = 0;
  #idleSince = 0;
  #idleWrites = 0;
  #state = '';
  #waitingTime = 0;
  #checkedAt;

  constructor(simulation) {
    this.simulation = simulation;
  }

  count({ method, args }, result) {
    this.requests++;
    const isHeartbeat = method === 'swap' && args[0].startsWith('pitstop:worker:');
    const hasLeased = (method === 'claim' || method === 'take') && result.length > 0;
    // A mark whose period has ended is due work, which a claim and a settlement delete.
    const { library, now } = this.simulation;
    const hasRunOut = ({ format, terms }) =>
      format === library.Format.mark && (terms?.markedUntil ?? 0) <= now;
    if (hasLeased && result.some(hasRunOut)) {
      this.#idleSince = now;
      this.#idleWrites = 0;
    }
    const isWrite = hasLeased || (WRITES.includes(method) && !isHeartbeat);
    if (isWrite && now - this.#idleSince > SETTLES_IN) this.#idleWrites++;
  }

  check(records) {
    const { simulation } = this;
    const { now } = simulation;
    if (records.some(({ visibleAt }) => visibleAt <= now)) {
      this.#waitingTime += now - (this.#checkedAt ?? now);
    }
    if (this.#hasActivity(records)) {
      this.#idleSince = now;
      this.#idleWrites = 0;
    }
    this.#checkedAt = now;
    if (this.#idleWrites > this.#allowedIdleWrites()) {
      simulation.fail('idle means no writes', `${this.#idleWrites} writes changed no message.`);
    }
    if (this.requests > this.budget) {
      simulation.fail('cost follows work', `${this.requests} requests pass ${this.budget}.`);
    }
  }

  get budget() {
    const { model, world, scheduler } = this.simulation;
    const work = model.calls.length + model.messages.size + model.runs.length + 10;
    // Each turn of a key tries a locked message by itself, with a backoff of its own.
    const keyed = world.topics.filter(({ options }) => options.perKey);
    const turns = keyed.map(({ name }) => this.simulation.highestKeyConcurrencyOf(name));
    const weigh = ({ kind, from, until }) =>
      (until - from) * (kind === 'lock' ? Math.max(1, Math.max(...turns) / 4) : 1);
    const troubledTime = model.troubles.reduce((sum, trouble) => sum + weigh(trouble), 0);
    const busySeconds = (this.#waitingTime * world.topics.length + 5 * troubledTime) / 1_000;
    const seconds = Math.min(scheduler.elapsed / 1_000, 3_600);
    const perProcess =
      BUDGET.perWork * work + BUDGET.perSecond * seconds + BUDGET.perWaitingSecond * busySeconds;
    const waits = model.calls.filter(({ kind }) => kind === 'result');
    const polls = waits.reduce((sum, { timeout }) => sum + (RESULT_POLLS * timeout) / 1_000, 0);
    // A purge makes several passes, each with a request for every kind of record.
    const purges = model.calls.filter(({ kind }) => kind === 'purge').length * 4 * BUDGET.perWork;
    return Math.round(perProcess * world.replicas + polls + purges);
  }

  #hasActivity(records) {
    const { model, fleet, now } = this.simulation;
    const since = this.#checkedAt ?? 0;
    const before = this.#state;
    this.#state = records
      .map(
        ({ version, dueAt, visibleAt }) =>
          `${version} ${dueAt} ${visibleAt > now ? visibleAt : 'due'}`,
      )
      .join();
    return (
      this.#state !== before ||
      !fleet.isSteady ||
      fleet.processes.some(({ upSince }) => upSince >= since) ||
      model.calls.some(({ answeredAt }) => answeredAt >= since) ||
      model.runs.some(({ endedAt }) => endedAt >= since) ||
      model.wasTroubled(ANY_TROUBLE, since)
    );
  }

  #allowedIdleWrites() {
    const { model, world, now } = this.simulation;
    const keys = new Map();
    for (const { options } of model.messages.values()) {
      if (options.key === undefined) continue;
      // The turns of an earlier deploy stay until their next check.
      const turns = this.simulation.highestKeyConcurrencyOf(options.topic);
      keys.set(`${options.topic} ${options.key}`, turns);
    }
    const checks = 1 + (now - this.#idleSince) / KEY_CHECK.every;
    const keyWrites = [...keys.values()].reduce((sum, runs) => sum + runs * KEY_CHECK.writes, 0);
    // Each process may take and return a permit for each of these.
    const mayBeLimited =
      world.uses.overrides || world.topics.some(({ options }) => options.perTopic);
    const perProcess = mayBeLimited ? 6 : 2;
    return checks * (keyWrites + 4) * Math.max(1, (perProcess * world.replicas) / 4);
  }
}
