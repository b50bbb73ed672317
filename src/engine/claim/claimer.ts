import { RequestTimeout } from '../../core/deadline.js';
import { show } from '../../core/message/show.js';
import { BatchSize } from '../../requests/batch-size.js';
import { LOCK_WAIT } from '../../requests/lane.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Claim, Quota } from '../../storage/storage.js';
import type { Pipeline } from '../pipeline.js';
import type { Runner } from '../run/runner.js';
import type { Settler } from '../settle/settler.js';
import type { Shared } from '../shared.js';
import { isAsk, type Ask, type Preparation } from '../source.js';
import { BusyTopics } from './busy-topics.js';
import { MAX_AHEAD } from './claim-ahead.js';
import { ClaimPlanner, sizeOfClaim, type Plan } from './claim-planner.js';
import { Intake } from './intake.js';
import { PassedOver } from './passed-over.js';

/** How long claims leave a topic out after its source's `Preparation` has failed. */
const RETRY_AFTER_ERROR = 1_000;
/** After a claim of this many records, the next is unlikely to exhaust its topics. */
const LARGE_CLAIM = 10;

/** The `Ask` with which the source of one topic has answered an offer of `offeredSlots` slots. */
export interface TopicAsk {
  pipeline: Pipeline;
  ask: Ask;
  offeredSlots: number;
}

/** Offers the free slots to the sources of the due topics, and leases the records they ask for. */
export class Claimer {
  private readonly planner: ClaimPlanner;
  private readonly passedOver: PassedOver;
  private readonly busy: BusyTopics;
  private readonly size: BatchSize;
  private lockWait = LOCK_WAIT.usual;
  private wasLarge = false;

  constructor(
    private readonly shared: Shared,
    private readonly runner: Runner,
    private readonly settler: Settler,
  ) {
    this.planner = new ClaimPlanner(runner);
    this.passedOver = new PassedOver(shared.requests.storageHealth);
    this.busy = new BusyTopics(shared);
    this.size = new BatchSize(shared.settings.concurrency + MAX_AHEAD);
  }

  get hasBusyTopics(): boolean {
    return !this.busy.isEmpty;
  }

  /** The share of the slots that is in use: of the process, or of a topic if that is higher. */
  get slotShare(): number {
    let share = this.runner.running / this.runner.concurrency;
    for (const { running, route } of this.runner.active) {
      if (route) share = Math.max(share, running.size / route.concurrency);
    }
    return share;
  }

  /** Resolves when the requests that the sources have under way at this moment have ended. */
  sourcesAnswered(): Promise<unknown> {
    return this.busy.ended();
  }

  /**
   * Whether the next claim must wait for outcomes to be written. `workEnded` is emitted when that
   * may have changed.
   */
  mustWait(now: number): boolean {
    return this.settler.isBehind(now);
  }

  blockedUntil(topic: string, now = this.shared.clock.now()): number {
    return this.shared.pipelines.of(topic)?.source.blockedUntil(now) ?? 0;
  }

  /**
   * Plans the next claim. It leaves out the topics that are busy or blocked, and those that have
   * too many parked outcomes.
   */
  plan(dueTopics: string[]): Plan {
    const { clock, pipelines } = this.shared;
    const now = clock.now();
    const elapsed = clock.elapsed();
    const busyTopics = this.busy.topics();
    const reserved = this.busy.reservation(elapsed);
    let wait = reserved.endsIn;
    const admitted = dueTopics.filter((topic) => {
      if (busyTopics.has(topic)) return false;
      const blockedFor = this.blockedUntil(topic, now) - now;
      if (blockedFor > 0) wait = Math.min(wait, blockedFor);
      return blockedFor <= 0 && this.settler.admits(topic);
    });
    this.passedOver.forgetOld(now);
    if (dueTopics.length === 0) {
      const leased = () => this.runner.leases.all().map(({ record }) => record.topic);
      pipelines.dropIdle(() => new Set([...busyTopics, ...leased()]));
    }
    const plan = this.planner.plan(admitted, elapsed, this.size.current, reserved.slots);
    return { quotas: plan.quotas, replanIn: Math.min(plan.replanIn, wait) };
  }

  /**
   * Offers a planned quota to the source of its topic. Returns `undefined` unless the source asks
   * for a claim now.
   */
  offer({ topic, slots, ahead }: Quota, dueBy: number, dueSince: number): TopicAsk | undefined {
    const pipeline = this.shared.pipelines.of(topic)!;
    const answer = pipeline.source.quota({ slots, ahead, dueBy, dueSince });
    if (isAsk(answer)) return { pipeline, ask: answer, offeredSlots: slots };
    if ('retryAt' in answer) {
      this.shared.eventBus.emit('postponed', topic, answer.retryAt);
    } else {
      // The source must make a request before it can answer, and the topic is busy until that ends.
      // Reserve one slot meanwhile (`() => 1`). Otherwise other topics could fill every slot, and
      // there would be none to offer to this topic afterwards.
      this.busy.add(topic, this.prepare(topic, answer), () => 1);
    }
    return undefined;
  }

  /**
   * Makes one claim for all of `asks`. It resolves when the storage has answered, and does not wait
   * for the sources to finish with the records.
   */
  async claim(asks: TopicAsk[], dueBy: number): Promise<void> {
    const { clock, requests } = this.shared;
    const intakes = new Map(
      asks.map(({ pipeline, ask }) => [
        pipeline.topic,
        new Intake(this.shared, this.runner, pipeline, ask),
      ]),
    );
    const claim = this.toClaim(asks, intakes, dueBy);
    const began = clock.elapsed();
    const receive = (records: MessageRecord[]) => {
      this.noteAnswer(claim, records, clock.elapsed() - began);
      for (const record of records) intakes.get(record.topic)!.records.push(record);
      // If this claim met a locked record, the next claim probably will too, so it waits less.
      const hasMetLock = [...intakes.values()].some(({ passedOver }) => passedOver > 0);
      this.lockWait = hasMetLock ? LOCK_WAIT.brief : LOCK_WAIT.usual;
      for (const asked of asks) this.runIntake(asked, intakes.get(asked.pipeline.topic)!, claim);
    };

    let answer: Promise<MessageRecord[]> | undefined;
    let records: MessageRecord[];
    try {
      records = await requests.send(
        (storage, deadline) => {
          answer = storage.claim(claim, deadline);
          return answer;
        },
        { lockWait: this.lockWait },
      );
    } catch (error) {
      if (!(error instanceof RequestTimeout)) throw error;
      this.size.timedOut(sizeOfClaim(claim.quotas));
      // A backend that ignores deadlines may still answer. Deliver the records that it has leased,
      // as they would otherwise wait until their leases end.
      answer?.then(
        (late) => {
          if (!requests.closed) receive(late);
        },
        () => undefined,
      );
      throw error;
    }
    this.size.succeeded();
    receive(records);
  }

  private async prepare(topic: string, { pending }: Preparation): Promise<void> {
    const { eventBus, clock, requests } = this.shared;
    const action = `prepare a claim of topic ${show(topic)}`;
    try {
      const postponement = await pending;
      requests.storageHealth.clear(action);
      if (!postponement) this.planner.moveToFront(topic);
      eventBus.emit('postponed', topic, postponement ? postponement.retryAt : 0);
    } catch (error) {
      requests.storageHealth.failedTemporarily(action, error);
      eventBus.emit('postponed', topic, clock.now() + RETRY_AFTER_ERROR);
    }
  }

  private toClaim(asks: TopicAsk[], intakes: Map<string, Intake>, dueBy: number): Claim {
    const { clock, requests, tokens } = this.shared;
    const { leases } = this.runner;
    const now = clock.now();
    const routes = asks.map(({ pipeline }) => pipeline.route);
    const shortLockTime = Math.min(...routes.map((route) => route.shortLockTime));
    // "Own records" are Pitstop's internal records, here turns and marks. Only a backend with
    // `Extension` has them, and a claim leases them only if it has a `turnEnd`.
    const leasesOwnRecords = requests.storage.supports.extension;
    return {
      quotas: asks.map(({ pipeline: { topic }, ask: { slots, ahead } }) => ({
        topic,
        slots,
        ahead,
      })),
      token: tokens.next(),
      now: dueBy,
      // The planner puts only topics with the same `lockTime` in one claim.
      leaseEnd: leases.leaseEnd(now, routes[0]!.lockTime),
      // When the leases of turns end. They use `shortLockTime`, because the turn of a crashed
      // process blocks its whole key until then.
      turnEnd: leasesOwnRecords ? leases.leaseEnd(now, shortLockTime) : undefined,
      except: [
        ...this.passedOver.toSkip(now),
        ...this.settler.parkedPastLease(now),
        ...asks.flatMap(({ ask }) => ask.except ?? []),
      ],
      passOver: (record, refusal) => {
        // The record counts as found, so that another claim follows at once and skips it.
        const intake = intakes.get(record.topic);
        const isNewlySkipped = this.passedOver.add(record, refusal, now);
        if (isNewlySkipped && intake) intake.passedOver++;
      },
      met: (record) => intakes.get(record.topic)?.met.push(record),
      exhausted: this.wasLarge
        ? undefined
        : (topic, nextDueAt) => {
            const intake = intakes.get(topic);
            if (intake) intake.nextDueAt = nextDueAt;
          },
    };
  }

  private noteAnswer(claim: Claim, records: MessageRecord[], took: number): void {
    if (records.length > 0) this.runner.leases.noteLatency(took);
    this.busy.claimTime = took;
    this.wasLarge = records.length >= LARGE_CLAIM;
    this.planner.claimed(claim.quotas, records.length, took);
  }

  /** Passes the claimed records of one topic on. The topic is busy for as long as that takes. */
  private runIntake({ pipeline, ask, offeredSlots }: TopicAsk, intake: Intake, claim: Claim): void {
    const { topic } = pipeline;
    const emitResult = (nextDueAt?: number) => {
      this.planner.leased({ topic, ...ask }, intake.leased);
      const { found, hasMore: more, foundMost } = intake;
      const leased = intake.records.length;
      this.shared.eventBus.emit('found', { topic, found, more, leased, foundMost, nextDueAt });
    };
    const working = intake.run(claim, this.lockWait);
    if (!working) return emitResult(intake.nextDueAt);
    // The source's own requests may change what is due, so the claim's `nextDueAt` is not used.
    const done = working.then(() => emitResult(intake.nextDueAfterSource));
    this.busy.add(topic, done, () => Math.min(offeredSlots, intake.expectedJobs));
  }
}
