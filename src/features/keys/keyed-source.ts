import { show } from '../../core/message/show.js';
import type { Delivery, Job } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Claimed, Emit, Offer, Source, TopicControls } from '../../engine/source.js';
import type { Requests } from '../../requests/requests.js';
import { Format, isArrival, isTurn, priorityOf } from '../../storage/formats.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Met } from '../../storage/storage.js';
import { SourceWrapper } from '../source-wrapper.js';
import { Arrivals } from './arrivals.js';
import { storeTurns } from './store-turns.js';
import { planTurns, type TurnPlan } from './plan-turns.js';
import { FINGERPRINT_LIMIT, indexOfTurn, keyOfTurn } from './records.js';
import { type Send, sendOn } from './send.js';
import { leaseInOrder } from './standing.js';
import { afterLock, type NextLook, outcomeOfTurn, Turn } from './turn.js';
import { LeasedTurns } from './leased-turns.js';

/** The bytes of messages that the turns of one claim may lease. */
const CLAIM_BYTES = 16 * 2 ** 20;
/** A turn costs two writes, so it is better to claim fewer, and to lease several messages under each. */
const TURNS_AHEAD = 200;
const AFTER_ERROR = 1_000;
/** For this long after a key was seen to have earlier work than the plain messages, few are claimed ahead. */
const EXPECT_TURNS_FOR = 1_000;

/**
 * No claim leases a message with a key. It leases the key's turn, a record that exists while the key
 * has work, and whoever holds that leases the first of the key's line. So a key costs a claim one
 * record, however many messages it has. A store stays one write: the claim that meets the message
 * calls for the turn.
 */
export class KeyedSource extends SourceWrapper {
  private readonly turns: LeasedTurns;
  private readonly send: Send;
  private readonly arrivals: Arrivals;
  /** Whether most records of the latest claim were turns. */
  private isMostlyTurns = false;
  /** The turns whose next messages fell due before the plain ones that are waiting. */
  private earlierTurns = { count: 0, until: 0 };

  constructor(
    inner: Source,
    topic: TopicControls,
    private readonly requests: Requests,
  ) {
    super(inner, topic);
    this.turns = new LeasedTurns(topic, requests.clock, (key) => this.callOtherTurns(key));
    this.send = sendOn(requests);
    this.arrivals = new Arrivals(this.send, topic);
  }

  override quota(offer: Offer) {
    let { ahead } = offer;
    if (this.isMostlyTurns) ahead = Math.min(ahead, TURNS_AHEAD);
    // Plain messages that are claimed ahead would start before the earlier messages of these keys.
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
    // A message with a key has normal priority, so low jobs wait until the turns have brought theirs.
    const low: Job[] = [];
    const own = claimed.own.filter(({ record }) => !isTurn(record));
    const goesLast = (job: Job) => turns.length > 0 && priorityOf(job[0]!.record.format) === 'low';
    const accepting = super.accept({ ...claimed, own }, (jobs) => {
      low.push(...jobs.filter(goesLast));
      emit(jobs.filter((job) => !goesLast(job)));
    });

    const action = `deliver the keys of topic ${show(this.topic.name)}`;
    const open = new Set(turns);
    try {
      await this.serve(claimed, open, emit);
      if (arrival && !isFilledByEarlier(claimed, arrival)) {
        if (await this.arrivals.lineUp(claimed.dueBy)) claimed.foundMore();
      }
      storageHealth.settled(action);
    } catch (error) {
      storageHealth.faltered(action, error);
      const now = clock.now();
      for (const turn of open) this.settleTurn(turn, { at: now + AFTER_ERROR }, now);
    }
    await accepting;
    if (low.length > 0) emit(low);
  }

  /** Leases and emits the messages of these turns. It takes each turn out of `open` once it is seen to. */
  private async serve(claimed: Claimed, open: Set<Delivery>, emit: Emit): Promise<void> {
    const { route } = this.topic;
    const now = claimed.dueBy;
    await this.retireSurplus(open, now);
    if (open.size === 0) return;

    const leasesAhead = route.claimsAhead && route.perKey.concurrency === 1;
    const length = route.batch?.size ?? (leasesAhead ? this.turns.lengthFor(open.size) : 1);
    const allowance = { route, now, length, budget: { bytes: CLAIM_BYTES } };
    const { plans, keysLackingTurns } = await planTurns(
      this.send,
      [...open],
      claimed.except,
      allowance,
    );
    const plainDueAt = await this.readPlainDueAt(plans, now);
    const won = await leaseInOrder(
      claimed,
      plans.flatMap(({ messages }) => messages),
      (error) => this.requests.storageHealth.report('lease the messages of a key', error),
    );

    const jobs: Job[] = [];
    const changedKeys = new Set<string | undefined>();
    let earlierTurns = 0;
    for (const { turn, messages, next } of plans) {
      open.delete(turn);
      // The turn goes behind the other keys, but not behind plain messages that fell due later.
      const requeueAt = Math.min(now, Math.max(plainDueAt, next.messageDueAt ?? 0) - 1);
      const at = next.at === now ? requeueAt : next.at;
      const isEarlier = plainDueAt < Infinity && (next.messageDueAt ?? now) <= plainDueAt;
      if (isEarlier && hasMoreToRun({ turn, messages, next }, now)) earlierTurns++;
      if (messages.length === 0) {
        this.settleTurn(turn, { ...next, at }, now);
        continue;
      }

      // If a message has changed since it was read, those behind it must not start.
      const { key } = messages[0]!;
      const leased = messages.flatMap(({ id }) => won.get(id) ?? []);
      if (leased.length < messages.length) changedKeys.add(key);
      const jobLength = route.batch ? leased.length : 1;
      const first = changedKeys.has(key) ? [] : leased.splice(0, jobLength);
      const held = new Turn(turn, leased, at, requeueAt, this.requests.clock.elapsed());
      if (first.length === 0) held.lookAgain(afterLock(turn, this.requests.clock.now()));
      this.turns.add(held, first, emit);
      const job = this.topic.screen(first);
      if (job.length > 0) jobs.push(job);
    }
    if (earlierTurns > 0)
      this.earlierTurns = { count: earlierTurns, until: now + EXPECT_TURNS_FOR };
    emit(jobs);

    if (keysLackingTurns.length === 0) return;
    await this.addTurns(keysLackingTurns, now);
    claimed.foundMore();
  }

  /**
   * A deploy may have lowered `perKey.concurrency`. The turns beyond it run nothing. Each one calls
   * the first turn of its key in its place, and is deleted.
   */
  private async retireSurplus(open: Set<Delivery>, now: number): Promise<void> {
    const { name, route } = this.topic;
    const surplus = [...open].filter(
      ({ record }) => indexOfTurn(record) >= route.perKey.concurrency,
    );
    if (surplus.length === 0) return;
    const keys = new Set(surplus.map(({ record }) => keyOfTurn(record)));
    const wanted = [...keys].map((key) => ({ key, index: 0, at: now }));
    const { failures } = await storeTurns(this.send, name, wanted, now);
    if (failures.size > 0) throw [...failures.values()][0];
    for (const turn of surplus) {
      open.delete(turn);
      this.settleTurn(turn, { at: undefined }, now);
    }
  }

  /** A deploy may have raised `perKey.concurrency`, and no new message may come to call for the turns. */
  private async addTurns(keys: string[], now: number): Promise<void> {
    const { name, route } = this.topic;
    const wanted = keys.flatMap((key) =>
      Array.from({ length: route.perKey.concurrency }, (_, index) => ({ key, index, at: now })),
    );
    await storeTurns(this.send, name, wanted, now, { onlyNew: true });
  }

  /** The other turns of a key may have been deleted, since its messages were all leased. */
  private callOtherTurns(key: string): void {
    const { name, route } = this.topic;
    const { concurrency } = route.perKey;
    if (concurrency === 1) return;
    const now = this.requests.clock.now();
    const wanted = Array.from({ length: concurrency }, (_, index) => ({ key, index, at: now }));
    this.topic.track(
      storeTurns(this.send, name, wanted, now).then(
        () => this.topic.wake(),
        (error) => this.requests.storageHealth.report('free a key', error),
      ),
    );
  }

  /** Gives when the earliest plain message fell due, if one is due and it matters to a turn. */
  private async readPlainDueAt(plans: TurnPlan[], now: number): Promise<number> {
    if (!plans.some((plan) => hasMoreToRun(plan, now))) return Infinity;
    const range = { topic: this.topic.name, formats: [Format.plain, Format.extended], limit: 1 };
    const [earliest] = await this.send((storage, deadline) => storage.peek(range, deadline));
    return earliest && earliest.visibleAt <= now ? earliest.visibleAt : Infinity;
  }

  private settleTurn(turn: Delivery, next: NextLook, now: number): void {
    this.topic.settle(turn, outcomeOfTurn(turn, next, now));
  }
}

/** Whether a turn has more to run now than the job that it starts with. */
function hasMoreToRun({ turn, messages, next }: TurnPlan, now: number): boolean {
  return next.at === now || (messages.length > 1 && !turn.pipeline.route.batch);
}

/** Whether the claim was filled by records that go before the arrivals in any case. */
function isFilledByEarlier({ ask, records }: Claimed, arrival: Met): boolean {
  const isEarlier = ({ format, dueAt }: MessageRecord) =>
    priorityOf(format) !== 'low' && dueAt >= FINGERPRINT_LIMIT && dueAt < arrival.visibleAt;
  return records.length === ask.slots + ask.ahead && records.every(isEarlier);
}
