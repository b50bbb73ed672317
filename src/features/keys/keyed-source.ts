// How the messages of one key run in order, across processes and without a transaction.
//
// A claim never leases a message that has a key. It leases the key's turn, an internal record that
// exists while the key has due or blocked work. Only the holder of a turn leases the key's
// messages. So a key costs a claim one record however many messages it has, and a long line delays
// no other key. A key has up to `perKey.concurrency` turns, one for each run that may be under way.
//
// 1. A store is a single write. It stores the message as an arrival, with the `place` that sorts it
//    within its line (lines.ts).
// 2. A claim reports a due arrival in `Claimed.met`. The process stores the key's turn
//    (store-turns.ts), and only then gives the message the format `lined`, which claims ignore
//    (arrivals.ts). A crash between the two writes leaves an arrival for the next claim.
// 3. A later claim leases the turn. Its holder reads the first messages of the line
//    (key-state.ts), decides which of them may start (line-head.ts), divides those among the key's
//    turns (assign.ts), reserves their starts if the key has a rate (key-rates.ts), and leases them
//    by id (standing.ts).
// 4. The messages run as one batch, or each after the ack of the previous one is written
//    (leased-turns.ts).
// 5. The turn is settled (turn.ts). It is queued again if more messages are ready, sleeps if the
//    line is blocked or its batch is filling, and is deleted if nothing is left to wait for.
//
// If an arrival is all that is due, steps 2 and 3 are one: the turn is stored already leased.
//
// A message can arrive after the holder has read the line, and before it deletes the turn. Step 2
// then gives the turn a new version, so the delete fails its version check and the turn survives.
//
// Turns and keyless messages share the claims of a topic, earliest first. `quota` and `requeueAt`
// keep a key with an old backlog ahead of the keyless messages that fell due later.
//
// A sleeping turn is woken early when a message of its key arrives, when the message that blocks it
// is removed or moved (lines.ts), or when a deploy changes the options (wake-outdated-turns.ts).
// If it waits for a large batch, an arrival only lowers its count of missing messages
// (`countDown`). records.ts builds the turns and their ids, and blocked-by.ts tells `get` why a
// message waits.
import { show } from '../../core/message/show.js';
import type { Delivery, Job } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Claimed, Emit, Offer, Source, TopicControls } from '../../engine/source.js';
import type { Requests } from '../../requests/requests.js';
import { claimedFormats, isArrival, isTurn, priorityOf } from '../../storage/formats.js';
import type { MessageRecord } from '../../storage/record.js';
import { CLAIM_BYTES } from '../../storage/rules.js';
import type { Met } from '../../storage/storage.js';
import { usageOf } from '../limits/ledger.js';
import { SourceWrapper } from '../source-wrapper.js';
import { Arrivals } from './arrivals.js';
import { KeyRates } from './key-rates.js';
import { type KeyState, readKeys } from './key-state.js';
import { reserveStarts } from './reserve-starts.js';
import { storeTurns } from './store-turns.js';
import { planTurns, type TurnPlan } from './plan-turns.js';
import { FINGERPRINT_LIMIT, indexOfTurn, keyOfTurn, turnOf } from './records.js';
import { type Send, sendOn } from './send.js';
import { leaseInOrder } from './standing.js';
import { afterLock, type NextRead, outcomeOfTurn, Turn } from './turn.js';
import { LeasedTurns } from './leased-turns.js';

/**
 * The limit on claiming ahead while claims lease mostly turns. Each turn costs two writes, its
 * claim and its settlement, so it is cheaper to claim fewer turns and lease several messages under
 * each.
 */
const MOST_TURNS_AHEAD = 200;
/** How long a turn sleeps after a request for its messages has failed. */
const RETRY_AFTER_ERROR = 1_000;
/** How long `earlierTurns` limits claiming ahead, after it was last counted. */
const EXPECT_TURNS_FOR = 1_000;

/**
 * The source for messages with a key. It lines up the arrivals that a claim reports, and makes jobs
 * from the turns that the claim leases. All other records go to the inner source.
 */
export class KeyedSource extends SourceWrapper {
  private readonly turns: LeasedTurns;
  private readonly send: Send;
  private readonly arrivals: Arrivals;
  private readonly rates: KeyRates;
  /** Whether most records of the latest claim were turns. */
  private isMostlyTurns = false;
  /**
   * `count` is the number of turns that, in the last claim that had any such, had a backlog older
   * than every due message with no key. `quota` ignores the count after `until`.
   */
  private earlierTurns = { count: 0, until: 0 };

  constructor(
    inner: Source,
    topic: TopicControls,
    private readonly requests: Requests,
    /** Returns whether the whole topic has a limit, so that each job needs a permit. */
    private readonly isTopicLimited: () => boolean,
  ) {
    super(inner, topic);
    this.rates = new KeyRates(requests, topic);
    this.turns = new LeasedTurns(topic, requests.clock, this.rates, (key, concurrency) =>
      this.restoreTurns(key, concurrency),
    );
    this.send = sendOn(requests);
    this.arrivals = new Arrivals(this.send, topic, requests.clock);
  }

  override quota(offer: Offer) {
    let { ahead } = offer;
    if (this.isMostlyTurns) ahead = Math.min(ahead, MOST_TURNS_AHEAD);
    // While some keys have an older backlog, keyless messages that are claimed ahead would overtake
    // it. The turns themselves must still be claimed ahead, or they would wait for a free slot. So
    // the limit is twice their number: one record for each turn, and as many again.
    const { count, until } = this.earlierTurns;
    if (until > offer.dueBy) ahead = Math.min(ahead, 2 * count);
    return super.quota({ ...offer, ahead });
  }

  override owns(record: MessageRecord): boolean {
    return isTurn(record) || super.owns(record);
  }

  override accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    const turns = claimed.own.filter(({ record }) => isTurn(record));
    const arrival = claimed.met.find(isArrival);
    this.isMostlyTurns = turns.length * 2 > claimed.records.length;
    if (turns.length === 0 && !arrival) return super.accept(claimed, emit);
    return this.acceptWithKeys(claimed, turns, arrival, emit);
  }

  override tryStart(job: Job): boolean {
    const reservation = this.turns.reservationOf(job);
    if (!reservation) return super.tryStart(job);
    if (!reservation.mayStart(this.requests.clock) || !super.tryStart(job)) return false;
    this.rates.started(reservation);
    return true;
  }

  override released(delivery: Delivery, written: Outcome | undefined): void {
    this.turns.released(delivery, written);
    super.released(delivery, written);
  }

  override withdraw(): void {
    this.turns.withdraw();
    super.withdraw();
  }

  override stop(): void {
    this.turns.withdraw();
    super.stop();
  }

  private async acceptWithKeys(
    claimed: Claimed,
    turns: Delivery[],
    arrival: Met | undefined,
    emit: Emit,
  ): Promise<void> {
    const { clock, storageHealth } = this.requests;
    // A message with a key has normal priority, so jobs of low priority are emitted only after the
    // jobs of the turns.
    const lowJobs: Job[] = [];
    const own = claimed.own.filter(({ record }) => !isTurn(record));
    const isLowBehindTurns = (job: Job) =>
      turns.length > 0 && priorityOf(job[0]!.record.format) === 'low';
    const accepting = super.accept({ ...claimed, own }, (jobs) => {
      lowJobs.push(...jobs.filter(isLowBehindTurns));
      emit(jobs.filter((job) => !isLowBehindTurns(job)));
    });

    const action = `deliver the keys of topic ${show(this.topic.name)}`;
    const unhandled = new Set(turns);
    try {
      const alone = arrival?.alone;
      const newTurn = alone && (await this.leaseNewTurn(claimed, alone.key));
      if (newTurn) unhandled.add(newTurn);
      const leased = await this.leaseAndEmit(claimed, unhandled, emit);
      if (alone && leased.size === 1 && leased.has(alone.id)) {
        claimed.exhausted(alone.nextDueAt);
      } else if (arrival && (newTurn || !isFullOfEarlierRecords(claimed, arrival))) {
        const hasAdvanced = await this.arrivals.lineUp(claimed.dueBy);
        if (hasAdvanced) claimed.foundMore();
      }
      storageHealth.clear(action);
    } catch (error) {
      storageHealth.failedTemporarily(action, error);
      const now = clock.now();
      for (const turn of unhandled) this.settleTurn(turn, { at: now + RETRY_AFTER_ERROR }, now);
    }
    await accepting;
    if (lowJobs.length > 0) emit(lowJobs);
  }

  /**
   * Stores the turn of a key with its lease, for an arrival that is the topic's only due record. In
   * a trickle that saves lining the arrival up and a second claim. Resolves to `undefined` if the
   * key has a turn, or is likely to have one because it has a rate or fills batches.
   */
  private async leaseNewTurn(claimed: Claimed, key: string): Promise<Delivery | undefined> {
    const { name: topic, route } = this.topic;
    if (claimed.ask.slots === 0 || route.batch || route.perKey.rate) return undefined;
    return claimed.leaseNew(turnOf({ topic, key }, 0, claimed.dueBy));
  }

  /**
   * Leases and emits the messages of the turns in `unhandled`. Each turn is removed from that set
   * when it is settled or passed to `LeasedTurns`, so that after an error the caller can settle the
   * rest. Returns the messages that it has leased, by id.
   */
  private async leaseAndEmit(
    claimed: Claimed,
    unhandled: Set<Delivery>,
    emit: Emit,
  ): Promise<Map<string, Delivery>> {
    if (unhandled.size === 0) return new Map();
    const { name, route } = this.topic;
    const now = claimed.dueBy;
    const leasesAhead =
      route.claimsAhead && route.perKey.concurrency === 1 && !this.isTopicLimited();
    const length = route.batch?.size ?? (leasesAhead ? this.turns.lengthFor(unhandled.size) : 1);
    const allowance = { route, now, length, budget: { bytes: CLAIM_BYTES } };
    const keys = new Set([...unhandled].map(({ record }) => keyOfTurn(record)));
    const states = await readKeys(this.send, name, [...keys], allowance);
    await this.deleteSurplusTurns(unhandled, states, now);
    const { plans, keysLackingTurns } = await planTurns(
      this.send,
      [...unhandled],
      states,
      claimed.except,
      allowance,
    );
    const plainDueAt = await this.readPlainDueAt(plans, now);
    const leasedById = await this.reserveAndLease(claimed, plans);

    const jobs: Job[] = [];
    const changedKeys = new Set<string | undefined>();
    let earlierTurns = 0;
    for (const plan of plans) {
      const { turn, messages, next, state, reservation } = plan;
      unhandled.delete(turn);
      // A turn that has more to run normally gets the `visibleAt` of `now`, which puts it behind
      // the other keys. If keyless messages are due, the turn is backdated, so that those that fell
      // due after the key's next message do not overtake it. The turn then gets the planned time of
      // the key's next message or of the earliest keyless message, whichever is later, less 1 ms.
      const requeueAt = Math.min(now, Math.max(plainDueAt, next.messageDueAt ?? 0) - 1);
      const at = next.at === now ? requeueAt : next.at;
      const isEarlier = plainDueAt < Infinity && (next.messageDueAt ?? now) <= plainDueAt;
      // The backlog of a key with a rate lasts long, and must not slow the keyless messages.
      if (isEarlier && hasMoreToRun(plan, now) && !state.perKey.rate) earlierTurns++;
      if (messages.length === 0) {
        this.topic.settle(turn, outcomeOfTurn(turn, { ...next, at }, now, state.ledger));
        continue;
      }

      // A message that could not be leased is locked, or has changed since it was read. No message
      // behind it may start, so this turn and the later turns of the key give back all that they
      // have leased, and read the line again.
      const { key } = messages[0]!;
      const leased = messages.flatMap(({ id }) => leasedById.get(id) ?? []);
      if (leased.length < messages.length) changedKeys.add(key);
      const jobLength = route.batch ? leased.length : 1;
      const first = changedKeys.has(key) ? [] : leased.splice(0, jobLength);
      const ofKey = { perKey: state.perKey, ledger: state.ledger, reservation };
      const leasedTurn = new Turn(
        turn,
        leased,
        at,
        requeueAt,
        this.requests.clock.elapsed(),
        ofKey,
      );
      if (first.length === 0) leasedTurn.readAgain(afterLock(turn, this.requests.clock.now()));
      this.turns.add(leasedTurn, first, emit);
      const job = this.topic.screen(first);
      if (job.length > 0) jobs.push(job);
    }
    if (earlierTurns > 0) {
      this.earlierTurns = { count: earlierTurns, until: now + EXPECT_TURNS_FOR };
    }
    emit(jobs);

    if (keysLackingTurns.length > 0) {
      await this.addMissingTurns(keysLackingTurns, states, now);
      claimed.foundMore();
    }
    return leasedById;
  }

  /**
   * Leases the messages of the plans that the rates of their keys allow, and returns them by id.
   */
  private async reserveAndLease(claimed: Claimed, plans: TurnPlan[]) {
    await reserveStarts(this.rates, plans, claimed.dueBy);
    try {
      return await leaseInOrder(
        claimed,
        plans.flatMap(({ messages }) => messages),
        (error) => this.requests.storageHealth.emitError('lease the messages of a key', error),
      );
    } catch (error) {
      for (const { reservation } of plans) if (reservation) void this.rates.report(reservation);
      throw error;
    }
  }

  /**
   * Deletes the turns whose index is beyond their key's concurrency, which a deploy or `setLimits`
   * may have lowered. They run no message. Turn 0 of each key is stored first, so that the key is
   * not left without a turn.
   */
  private async deleteSurplusTurns(
    unhandled: Set<Delivery>,
    states: Map<string, KeyState>,
    now: number,
  ): Promise<void> {
    const { name } = this.topic;
    const surplus = [...unhandled].filter(
      ({ record }) => indexOfTurn(record) >= states.get(keyOfTurn(record))!.perKey.concurrency,
    );
    if (surplus.length === 0) return;
    const keys = new Set(surplus.map(({ record }) => keyOfTurn(record)));
    const wanted = [...keys].map((key) => ({ key, index: 0, at: now }));
    const { failures } = await storeTurns(this.send, name, wanted, now);
    if (failures.size > 0) throw [...failures.values()][0];
    for (const turn of surplus) {
      unhandled.delete(turn);
      this.settleTurn(turn, { at: undefined }, now);
    }
  }

  /**
   * Stores the turns that these keys lack, because a deploy or `setLimits` has raised their
   * concurrency. Otherwise only an arrival would store them, and none may come.
   */
  private async addMissingTurns(
    keys: string[],
    states: Map<string, KeyState>,
    now: number,
  ): Promise<void> {
    const counts = new Map(keys.map((key) => [key, states.get(key)!.perKey.concurrency]));
    await this.storeAllTurns(counts, now, { onlyNew: true });
  }

  /**
   * Stores all the turns of a key, so that one of them can run the part of a batch that was given
   * back, as happens when a batch is cut before a suspect or an expired message. The other turns
   * may have been deleted, because this turn had taken all the messages of the key.
   */
  private restoreTurns(key: string, concurrency: number): void {
    if (concurrency === 1) return;
    this.topic.track(
      this.storeAllTurns(new Map([[key, concurrency]]), this.requests.clock.now(), {
        onlyNew: false,
      }).then(
        () => this.topic.wake(),
        (error) => this.requests.storageHealth.emitError('free a key', error),
      ),
    );
  }

  /** Stores so many turns of each key as due now. A turn that the database refuses is reported. */
  private async storeAllTurns(
    counts: Map<string, number>,
    now: number,
    options: { onlyNew: boolean },
  ) {
    const { name } = this.topic;
    const wanted = [...counts].flatMap(([key, length]) =>
      Array.from({ length }, (_, index) => ({ key, index, at: now })),
    );
    const { failures } = await storeTurns(this.send, name, wanted, now, options);
    for (const error of failures.values()) {
      this.requests.storageHealth.emitError("store a key's turn", error);
    }
  }

  /**
   * Returns the `visibleAt` of the earliest due message of normal priority that has no key. Returns
   * `Infinity` if there is none, and also, without a request, if no turn has more to run.
   */
  private async readPlainDueAt(plans: TurnPlan[], now: number): Promise<number> {
    const mayBeBackdated = (plan: TurnPlan) => hasMoreToRun(plan, now) && !mayUseUpRate(plan, now);
    if (!plans.some(mayBeBackdated)) return Infinity;
    const range = { topic: this.topic.name, formats: claimedFormats({}).normal, limit: 1 };
    const [earliest] = await this.send((storage, deadline) => storage.peek(range, deadline));
    return earliest && earliest.visibleAt <= now ? earliest.visibleAt : Infinity;
  }

  private settleTurn(turn: Delivery, next: NextRead, now: number): void {
    this.topic.settle(turn, outcomeOfTurn(turn, next, now));
  }
}

/** Returns whether the turn may have more to run after its first job, with no sleep in between. */
function hasMoreToRun({ turn, messages, next }: TurnPlan, now: number): boolean {
  return next.at === now || (messages.length > 1 && !turn.pipeline.route.batch);
}

/** Returns whether the plan leaves its key no start, so that the turn will sleep afterwards. */
function mayUseUpRate({ turn, messages, state: { ledger } }: TurnPlan, now: number): boolean {
  if (!ledger?.rate) return false;
  const starts = turn.pipeline.route.batch ? 1 : messages.length;
  return usageOf(ledger.read(now)).starts + starts >= ledger.rate.max;
}

/**
 * Returns whether the claim leased all that it asked for, and every record would run before
 * `arrival` in any case. Lining up can then be left to a later claim. A turn that has slept does
 * not count as earlier, because its `dueAt` is a fingerprint and not a time.
 */
function isFullOfEarlierRecords({ ask, records }: Claimed, arrival: Met): boolean {
  const isEarlier = ({ format, dueAt }: MessageRecord) =>
    priorityOf(format) !== 'low' && dueAt >= FINGERPRINT_LIMIT && dueAt < arrival.visibleAt;
  return records.length === ask.slots + ask.ahead && records.every(isEarlier);
}
