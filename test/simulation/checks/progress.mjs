import { ANY_TROUBLE } from '../model.mjs';
import { limitsSince } from './limits.mjs';
import { mayBePaused, mayBeRemoved, MOVES, REMOVALS, resumesOf } from './rules.mjs';

/** A due message that nothing holds back must start within this time. */
const PATIENCE = 6_000;
/** Stored messages have this long to follow the options of a deploy. */
const AFTER_DEPLOY = 60_000;
const SUSPECT_WAIT = 3_000;
const ASIDE = 2;

/** Looks at what is stored now and then, and fails if a message waits for no documented reason. */
export class ProgressCheck {
  /** By a text for each waiting record, the time since which nothing but slots has held it back. */
  #waitingSince = new Map();

  constructor(simulation) {
    this.simulation = simulation;
  }

  check(records) {
    const { simulation } = this;
    const { now, model } = simulation;
    const waitingSince = new Map();
    for (const record of records) {
      this.#checkCommittedChild(record);
      if (record.visibleAt > now || this.#isHeldBack(record, records)) continue;
      const state = `${record.id} ${record.version} ${record.visibleAt} ${record.summary?.revision}`;
      const since = this.#waitingSince.get(state) ?? now;
      waitingSince.set(state, since);
      if (now - since < PATIENCE) continue;
      const { name } = model.messages.get(record.payload.name);
      if (this.#hadRoom(record)) simulation.fail('due messages start', `${name} is stuck.`);
      if (this.#wasOvertaken(record, since)) {
        simulation.fail('earliest first', `Many later messages have passed ${name}.`);
      }
    }
    this.#waitingSince = waitingSince;
  }

  /** A child that has committed has only to tell its parent, which no limit, key or pause delays. */
  #checkCommittedChild({ payload, terms }) {
    const { model, now } = this.simulation;
    if (!terms?.parent) return;
    const [committedAt] = model.messages.get(payload.name).commits.values();
    if (now - committedAt > PATIENCE && !model.wasTroubled(ANY_TROUBLE, committedAt)) {
      this.simulation.fail(
        'parents hear',
        `${payload.name} has not told its parent of its commit.`,
      );
    }
  }

  #isHeldBack(record, records) {
    const { model, fleet } = this.simulation;
    const { topic, key } = record;
    if (!fleet.isSteady || this.#isExcusedByTrouble(record)) return true;
    if (!fleet.workers.some((worker) => worker.handles(topic))) return true;
    if (mayBePaused(model, topic, undefined) || this.#mayBeHeld(topic)) return true;
    if (this.#waitsAsSuspect(record)) return true;
    const line = records.filter((other) => other.topic === topic && other.key === key);
    if (key === undefined) return this.#waitsForBatch(line) || this.#waitsAsLow(record, records);
    return mayBePaused(model, topic, key) || this.#waitsForKey(record, line);
  }

  #isExcusedByTrouble({ id, topic, key }) {
    const { model, now } = this.simulation;
    return model.troublesIn(ANY_TROUBLE, now).some((trouble) => {
      if (trouble.kind === 'slowTopic') return trouble.topic === topic;
      return trouble.kind !== 'lock' || trouble.id === id || key !== undefined;
    });
  }

  /** Messages that come back from a crash may start one at a time, up to three seconds apart. */
  #waitsAsSuspect({ attempts, lastError }) {
    if (attempts === 0 || lastError) return false;
    const { model, now } = this.simulation;
    const isRepeat = ({ items }) => items.length === 1 && items[0].context.attempt > 1;
    return model.runs.some((run) => run.startedAt > now - SUSPECT_WAIT && isRepeat(run));
  }

  #mayBeHeld(topic) {
    const { model, now } = this.simulation;
    const isEnded = (hold) =>
      !hold.isUnsure &&
      resumesOf(model, topic).some((call) => call.isConfirmed && call.calledAt > hold.from + 200) &&
      !model.wasTroubled(ANY_TROUBLE, hold.from, hold.from + 200);
    return model.holds.some((hold) => hold.topic === topic && hold.until > now && !isEnded(hold));
  }

  #waitsAsLow({ topic, format }, records) {
    const { library, now } = this.simulation;
    const isLow = (other) =>
      [library.Format.low, library.Format.extendedJournalLow].includes(other);
    const goesFirst = (other) => other.topic === topic && !isLow(other.format);
    return isLow(format) && records.some((other) => goesFirst(other) && other.visibleAt <= now);
  }

  /** `candidates` are the messages that could share a batch. */
  #waitsForBatch(candidates) {
    const { fleet, model, now } = this.simulation;
    const { size, wait } = fleet.topics[candidates[0].topic];
    if (!size) return false;
    const locked = model.troublesIn(['lock'], now).map(({ id }) => id);
    const due = candidates.filter(({ id, visibleAt }) => visibleAt <= now && !locked.includes(id));
    const isKeyed = candidates[0].key !== undefined;
    const first = isKeyed ? due.slice(0, 1) : due;
    return due.length < size && first.every(({ dueAt }) => dueAt + wait > now);
  }

  #waitsForKey(record, messagesOfKey) {
    const { fleet, library, now } = this.simulation;
    const [{ concurrency, ifDead }, ...others] = this.#limitsOf(record.topic, record.key, now);
    if (this.#keysMayLag() || others.length > 0) return true;
    const isDead = ({ visibleAt }) => visibleAt >= library.NEVER;
    const line = messagesOfKey
      .filter((other) => other.standing !== ASIDE || other.visibleAt <= now)
      .filter((other) => ifDead === 'hold' || !isDead(other))
      .filter(
        (other) =>
          concurrency === 1 ||
          other.visibleAt <= now ||
          isDead(other) ||
          (other.standing > 0 && other.attempts === 0),
      )
      .sort((a, b) => (a.standing % ASIDE) - (b.standing % ASIDE) || (a.place < b.place ? -1 : 1));
    if (concurrency > 1 && line.some(isDead)) return true;

    const end = line.findIndex(({ visibleAt }) => visibleAt > now);
    const ready = end < 0 ? line : line.slice(0, end);
    const mayStart = fleet.topics[record.topic].size ? 1 : concurrency;
    if (!ready.slice(0, mayStart).includes(record)) return true;
    // The messages of a key start in order, so none passes a suspect that waits for its turn.
    const ahead = ready.slice(0, ready.indexOf(record));
    if (ahead.some((other) => this.#waitsAsSuspect(other))) return true;
    // A batch that has failed waits until all its messages are due again.
    const isBatchRetry = fleet.topics[record.topic].size && end > 0 && line[end].standing === 0;
    return Boolean(isBatchRetry) || this.#waitsForBatch(ready);
  }

  /** Whether the docs allow keys to go on late. */
  #keysMayLag() {
    const { model, now, deployedAt } = this.simulation;
    if (now - deployedAt < AFTER_DEPLOY) return true;
    // If the call that frees a key fails, the key goes on at its next periodic check.
    const checkedBy = (time) => time + Math.max(AFTER_DEPLOY, this.simulation.ageAt(time));
    return model.calls.some(
      (call) =>
        (call.messages ||
          [...REMOVALS, 'cancel', 'reschedule', 'runNow', 'resume'].includes(call.kind)) &&
        now < checkedBy(call.answeredAt) &&
        model.wasTroubled(ANY_TROUBLE, call.calledAt, call.answeredAt),
    );
  }

  /** Whether there was a free slot, and room under every limit, all the time that it waited. */
  #hadRoom({ topic, key }) {
    const { model, fleet, world, now } = this.simulation;
    const { concurrency = Infinity } = fleet.topics[topic];
    const recent = model.runs.filter(({ endedAt }) => endedAt >= now - PATIENCE);
    const ofTopic = recent.filter((run) => run.topic === topic);
    const countIn = (runs, worker) => runs.filter(({ process }) => process === worker).length;
    const hadSlot = fleet.workers.some(
      (worker) =>
        worker.handles(topic) &&
        countIn(recent, worker) < world.concurrency &&
        countIn(ofTopic, worker) < concurrency,
    );
    if (!hadSlot || !this.#hadRoomUnderLimits(topic, undefined, ofTopic)) return false;
    const ofKey = ofTopic.filter((run) => run.key === key);
    return key === undefined || this.#hadRoomUnderLimits(topic, key, ofKey);
  }

  /** Gives the limits of a topic, or of one key, that may have been in force since `time`. */
  #limitsOf(topic, key, time) {
    return limitsSince(this.simulation, topic, key, time, [this.simulation.fleet.topics[topic]]);
  }

  #hadRoomUnderLimits(topic, key, recentRuns) {
    return this.#limitsOf(topic, key, this.simulation.now - PATIENCE).every(
      ({ concurrency = Infinity, rate }) =>
        recentRuns.length < concurrency && (!rate || this.#hadRate(topic, key, rate)),
    );
  }

  #hadRate(topic, key, { max, per }) {
    const { model, world, now } = this.simulation;
    const since = now - PATIENCE - 1.05 * per;
    const starts = model.runs.filter(
      (run) => run.topic === topic && run.startedAt >= since && (key ?? run.key) === run.key,
    );
    // Each fault may waste a small share of the rate. A slow ledger is a fault in every process.
    const weigh = ({ kind }) => (kind === 'slowTopic' ? world.replicas : 1);
    const faults = model.troublesIn(ANY_TROUBLE, since).reduce((sum, one) => sum + weigh(one), 0);
    // Each run of a key has a reservation of its own.
    const reservations = key === undefined ? 1 : this.simulation.highestKeyConcurrencyOf(topic);
    const share = key === undefined ? max / 4 : (max * 5_000) / per;
    const wasted = faults * Math.max(2, share, reservations);
    return starts.length + wasted + this.#unseenStartsOf(topic) < max;
  }

  /** Steps and transactions begin before the handler, so a replace or a remove can end a counted start. */
  #unseenStartsOf(topic) {
    const { model, fleet } = this.simulation;
    if (!fleet.topics[topic].steps && !fleet.topics[topic].transactional) return 0;
    const messages = [...model.messages.values()].filter(({ options }) => options.topic === topic);
    // A message whose undos have all ended starts with no call of its handler if it is revived.
    const revivals = messages
      .filter(({ sagas }) => sagas.some(({ isEnding }) => isEnding))
      .flatMap((message) => model.callsOn(message, ...MOVES));
    return messages.filter((message) => mayBeRemoved(model, message)).length + revivals.length;
  }

  /** Whether the first message of a key has been passed by many more plain ones than can run at once. */
  #wasOvertaken({ id, topic, key, visibleAt, payload }, since) {
    const { model, fleet, world } = this.simulation;
    if (key === undefined) return false;
    const runs = model.runs.filter((run) => run.topic === topic && run.endedAt >= since);
    if (runs.some((run) => run.key === key)) return false;
    if (!this.#hadRoomUnderLimits(topic, key, [])) return false;
    const { addedAt } = model.messages.get(payload.name);
    // The turn of a key is put off for as long as its first message is locked.
    const locks = model.troublesIn(['lock'], addedAt).filter((lock) => lock.id === id);
    // After each run, and any wait for its rate, the turn of a key goes to the back of the queue.
    const per = Math.max(...this.#limitsOf(topic, key, addedAt).map(({ rate }) => rate?.per ?? 0));
    const ofKey = model.runs.filter((run) => run.topic === topic && run.key === key);
    // A process that crashes may have leased the turn, which is then due at the end of that lease.
    const crashes = model.troublesIn(['crash'], addedAt);
    const delays = [
      ...crashes.map(({ from }) => from + world.lockTime),
      ...locks.map(({ until }) => until),
      ...ofKey.map(({ endedAt }) => endedAt + per),
    ];
    const readyAt = Math.max(visibleAt, addedAt, ...delays);
    const isLater = ({ message, context }) =>
      +context.dueAt > readyAt + 100 &&
      model.messages.get(message.name).options.priority !== 'high';
    const later = runs.filter(
      (run) => run.startedAt > since && run.key === undefined && run.items.every(isLater),
    );
    const slots = Math.min(world.concurrency, fleet.topics[topic].concurrency ?? Infinity);
    return later.length > 2 * slots * world.replicas + 4;
  }
}
