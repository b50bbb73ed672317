import { perform } from './app/events.mjs';
import { Fleet } from './app/fleet.mjs';
import { checkAbort } from './checks/calls.mjs';
import { EndingCheck } from './checks/cancels.mjs';
import { CostCheck } from './checks/cost.mjs';
import { checkEnds, checkNothingIsLeft } from './checks/ends.mjs';
import { checkDeliveredHeaders, checkStoredHeaders } from './checks/headers.mjs';
import { ProgressCheck } from './checks/progress.mjs';
import { checkForeignSettlements } from './checks/reclaims.mjs';
import { checkProgressValues } from './checks/results.mjs';
import { mayBePaused, showTime } from './checks/rules.mjs';
import { checkFormat, checkWrite } from './checks/saga-writes.mjs';
import { checkStart } from './checks/starts.mjs';
import { checkNotReplaced, noteUndoing } from './checks/stores.mjs';
import { WaitCheck } from './checks/waits.mjs';
import { checkPurged, checkTags } from './checks/tenants.mjs';
import { DerivedMessages } from './derived.mjs';
import { Database } from './machine/database.mjs';
import { useSimulation } from './machine/fake-runtime.mjs';
import { Faults } from './machine/faults.mjs';
import { Scheduler, T0 } from './machine/scheduler.mjs';
import { Model } from './model.mjs';
import { seeded } from './random.mjs';
import { SagaLog } from './saga-log.mjs';
import { DAY } from './scenario/messages.mjs';
import { EVENTS } from './scenario/subscribers.mjs';
import { KEYS } from './scenario/world.mjs';

const LOOK_EVERY = 2_000;
/** After the last event, the messages have this long to end. */
const TIME_TO_END = 30 * 60_000;
/** Each crash in that time adds a lease to it, up to this many. */
const MOST_CRASHES = 30;

class Failure extends Error {}

/** One run of one scenario. The same scenario gives the same run in memory. */
export class Simulation {
  scheduler = new Scheduler();
  /** The latest time at which a deploy was under way. */
  deployedAt = -Infinity;
  #failure;
  /** A hash of when each storage call was made, by which two runs can be compared. */
  #digest = 0;
  #nextLook = LOOK_EVERY;
  #isDeploying = false;

  /** `print` is given a line for each thing that happens. The `ignored` checks never fail. */
  constructor(scenario, { library, createStore, print, ignored }) {
    this.ignored = ignored;
    this.scenario = scenario;
    this.world = scenario.world;
    this.library = library;
    this.print = print;
    this.random = seeded(scenario.seed + 1);
    this.model = new Model(this);
    this.sagas = new SagaLog(this);
    this.derived = new DerivedMessages(this);
    this.faults = new Faults(this);
    this.database = new Database(this, createStore(this.world));
    this.fleet = new Fleet(this);
    this.progress = new ProgressCheck(this);
    this.endings = new EndingCheck(this);
    this.cost = new CostCheck(this);
    this.waits = new WaitCheck(this);
  }

  get now() {
    return this.scheduler.now;
  }

  ageAt(time) {
    return time - T0;
  }

  /** Gives the first `failure`, if any, and a `digest` of all that happened. */
  async run() {
    useSimulation(this);
    await this.database.open();
    try {
      await this.#playEvents();
      await this.#letAllEnd();
      await this.#letRecordsExpire();
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
    } finally {
      for (const process of this.fleet.processes) process.crash();
      await this.scheduler.advance(5);
      await this.database.close();
    }
    return { failure: this.#failure, digest: this.#digest };
  }

  fail(check, details) {
    if (this.ignored.includes(check)) return;
    this.log('FAILED:', check, details);
    this.#failure ??= { check, details: `At ${showTime(this.now)}: ${details}` };
  }

  log(...parts) {
    if (!this.print) return;
    const texts = parts.map((part) => (typeof part === 'object' ? JSON.stringify(part) : part));
    this.print(`${showTime(this.now)} ${texts.join(' ')}`);
  }

  // What the app and the connections report.

  startRun(process, topic, items) {
    this.log(process.name, 'runs', items.map(({ message }) => message.name).join());
    const run = this.model.startRun(process, topic, items);
    checkStart(this, run);
    checkDeliveredHeaders(this, items);
    return run;
  }

  leaseLost(event) {
    this.scheduler.outside(0, () => checkAbort(this, event));
  }

  /** Called just before a storage call is applied. */
  prepare(call) {
    if (call.method === 'put') call.args = this.derived.rename(call.args);
    return noteUndoing(this, call);
  }

  async committed(session, topic) {
    // The transaction that stores copies has no run, and may reuse the connection of an earlier one.
    if (topic !== EVENTS) this.model.committed(session);
    // The transaction may have stored copies, which can end before the next look.
    if (this.world.uses.subscribers) this.model.observe(await this.database.messages());
  }

  async observe(call, result) {
    const { process, method, args } = call;
    this.#digest =
      (Math.imul(this.#digest, 31) + this.scheduler.elapsed * 1_000 + method.length) >>> 0;
    this.cost.count(call, result);
    if (this.print) this.log(process.name, method, describeCall(call, result));

    if (method === 'claim') process.leasesEndAt = Math.max(process.leasesEndAt, args[0].leaseEnd);
    if (method === 'take') process.leasesEndAt = Math.max(process.leasesEndAt, args[1].leaseEnd);
    if (method === 'renew') process.leasesEndAt = Math.max(process.leasesEndAt, args[1]);
    // A dead message may be retried or removed before the next look, and a child may end.
    const dies = ({ progress, deadOccurrence }) =>
      deadOccurrence || progress?.visibleAt >= this.library.NEVER;
    const isDerived = ({ record }) => record.id.startsWith('pitstop:');
    const { results, tenants } = this.world.uses;
    if (
      (method === 'settle' && args[0].some(dies)) ||
      (method === 'put' && (results || tenants || args[0].some(isDerived)))
    ) {
      this.model.observe(await this.database.messages());
    }
    checkForeignSettlements(this, call, result);
    await checkWrite(this, call, result);
    await checkNotReplaced(this, call);
  }

  // What the options of a topic have been in any deploy.

  hasAllowedOverlap(topic) {
    return this.highestKeyConcurrencyOf(topic) > 1;
  }

  highestKeyConcurrencyOf(topic) {
    const overrides = this.scenario.events.flatMap((event) =>
      event.topic === topic && event.key !== undefined ? (event.limits ?? []) : [],
    );
    const all = [...this.#perKeyOptionsOf(topic), ...overrides];
    return Math.max(...all.map(({ concurrency = 1 }) => concurrency));
  }

  alwaysHoldsDead(topic) {
    return this.#perKeyOptionsOf(topic).every(({ ifDead }) => ifDead === 'hold');
  }

  #perKeyOptionsOf(topic) {
    const index = this.world.topics.findIndex(({ name }) => name === topic);
    if (index < 0) return [this.fleet.topics[topic].perKey];
    const changes = this.scenario.events.flatMap((event) => event.changes?.[index].perKey ?? []);
    return [this.world.topics[index].options.perKey, ...changes];
  }

  // The phases of a run.

  async #playEvents() {
    await this.fleet.start(this.world.replicas, this.world.hasClient);
    await this.#pass(100);
    for (const event of this.scenario.events) {
      await this.#pass(event.after);
      this.#isDeploying ||= event.kind === 'deploy';
      await perform(this, event);
    }
    await this.#pass(14_000);
    await checkPurged(this);
    this.faults.clear();
  }

  /** Does what an operator would do to let every message end, and checks how each one did. */
  async #letAllEnd() {
    this.fleet.deployAllSubscribers();
    this.#isDeploying ||= !this.fleet.isSteady;
    const startedAt = this.now;
    const isFar = ({ visibleAt }) => visibleAt > T0 + DAY / 2 && visibleAt < T0 + 30 * DAY;
    for (;;) {
      const records = await this.database.messages();
      const open = records.filter((record) => !isFar(record));
      if (open.length === 0 && this.#isQuiet) {
        await this.#pass(8_000);
        checkEnds(this, records);
        await checkPurged(this);
        return;
      }
      if (this.now > startedAt + TIME_TO_END + this.#timeLostToCrashesSince(startedAt)) {
        this.fail('all messages end', `${open.map(({ payload }) => payload.name)} never ended.`);
        throw new Failure();
      }
      await this.#unblock(open);
      await this.#pass(10_000);
    }
  }

  #timeLostToCrashesSince(time) {
    const crashes = this.model.troublesIn(['crash'], time).slice(0, MOST_CRASHES);
    return crashes.reduce((sum, { from, until }) => sum + until - from, 0);
  }

  get #isQuiet() {
    const { model, fleet, now } = this;
    return (
      fleet.processes.every(({ isUp }) => isUp) &&
      fleet.isSteady &&
      !model.hasTrouble(['lock', 'slowTopic', 'storage']) &&
      model.calls.every(({ answeredAt }) => answeredAt < now)
    );
  }

  async #unblock(records) {
    const call = (event) => perform(this, { process: 0, ...event });
    for (const topic of Object.keys(this.fleet.topics)) {
      for (const key of [undefined, ...KEYS]) {
        if (mayBePaused(this.model, topic, key)) await call({ kind: 'resume', topic, key });
      }
    }
    for (const { id, terms, visibleAt } of records) {
      if (visibleAt >= this.library.NEVER) await call({ kind: 'removeStored', id });
      else if (terms?.paused) await call({ kind: 'resume', id });
    }
  }

  /** Removes what is left, lets some hours pass with no process, and then runs one for a while. */
  async #letRecordsExpire() {
    await this.#unblock([]);
    await this.#endOverrides();
    for (const { id } of await this.database.messages()) {
      await perform(this, { kind: 'removeStored', process: 0, id });
    }
    await this.#pass(1_000);
    this.fleet.shutDown();
    await this.scheduler.advance(3 * 3_600_000);
    await this.fleet.start(1, false);
    await this.scheduler.advance(22_000);
    await checkNothingIsLeft(this);
  }

  /** Reads each override, which checks that it has stayed, and then sets it to `null`. */
  async #endOverrides() {
    const calls = this.scenario.events.filter(({ kind }) => kind === 'setLimits');
    for (const call of calls) await perform(this, { ...call, kind: 'getLimits' });
    for (const call of calls) {
      await this.#pass(100);
      await perform(this, { ...call, limits: null });
    }
  }

  /** Lets time pass, and runs the periodic checks. It throws once a check has failed. */
  async #pass(duration) {
    const { scheduler } = this;
    const end = scheduler.elapsed + duration;
    while (this.#nextLook <= end && !this.#failure) {
      await scheduler.advance(this.#nextLook - scheduler.elapsed);
      this.#nextLook += LOOK_EVERY;
      if (this.#isDeploying) this.deployedAt = this.now;
      this.#isDeploying &&= !this.fleet.isSteady;
      const records = await this.database.messages();
      this.model.observe(records);
      this.progress.check(records);
      this.endings.check(records);
      for (const record of records) checkFormat(this, record);
      checkStoredHeaders(this, records);
      checkProgressValues(this, records);
      if (this.world.uses.tenants) checkTags(this, records);
      this.cost.check(records);
      await this.waits.check(records);
    }
    if (this.#failure) throw new Failure();
    await scheduler.advance(end - scheduler.elapsed);
  }
}

function describeCall({ args }, result) {
  const brief = (value) =>
    JSON.stringify(value, (name, each) => {
      if (each === null || ['payload', 'stack', 'journal', 'process'].includes(name))
        return undefined;
      if (each instanceof Map) return [...each];
      return each > T0 && each < T0 + 30 * DAY ? each - T0 : each;
    });
  return `${brief(args)} => ${brief(result)}`;
}
