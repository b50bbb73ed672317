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

/** How long a topic is left out after a request of its source has failed. */
const AFTER_ERROR = 1_000;

/** What the source of one topic has asked for, in answer to an offer of so many slots. */
export interface TopicAsk {
  pipeline: Pipeline;
  ask: Ask;
  offeredSlots: number;
}

/** Offers the free slots to the due topics, and leases what their sources ask for. */
export class Claimer {
  private readonly planner: ClaimPlanner;
  private readonly passedOver: PassedOver;
  private readonly busy: BusyTopics;
  private readonly size: BatchSize;
  private lockWait = LOCK_WAIT.usual;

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

  /** Resolves when the sources have ended the requests that they have under way now. */
  sourcesAnswered(): Promise<unknown> {
    return this.busy.ended();
  }

  /** Whether the next claim must wait. The bell rings when that may have ended. */
  isHeldBack(now: number): boolean {
    return this.settler.isBehind(now);
  }

  blockedUntil(topic: string, now = this.shared.clock.now()): number {
    return this.shared.pipelines.of(topic)?.source.blockedUntil(now) ?? 0;
  }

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
    this.passedOver.forget(now);
    if (dueTopics.length === 0) {
      const leased = () => this.runner.leases.all().map(({ record }) => record.topic);
      pipelines.dropIdle(() => new Set([...busyTopics, ...leased()]));
    }
    const plan = this.planner.plan(admitted, elapsed, this.size.current, reserved.slots);
    return { quotas: plan.quotas, gatherFor: Math.min(plan.gatherFor, wait) };
  }

  /** Offers a planned quota to the source of its topic. Gives nothing unless that wants a claim now. */
  offer({ topic, slots, ahead }: Quota, dueBy: number, dueSince: number): TopicAsk | undefined {
    const pipeline = this.shared.pipelines.of(topic)!;
    const answer = pipeline.source.quota({ slots, ahead, dueBy, dueSince });
    if (isAsk(answer)) return { pipeline, ask: answer, offeredSlots: slots };
    if ('retryAt' in answer) this.shared.eventBus.emit('postponed', topic, answer.retryAt);
    // One slot is enough for the topic to get its turn when it is ready.
    else this.busy.add(topic, this.prepare(topic, answer), () => 1);
    return undefined;
  }

  /** Resolves when the storage has answered. The sources may go on working with what it gave. */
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
      // Where one record was locked, the next is likely to be.
      const hasMetLock = [...intakes.values()].some(({ passedOver }) => passedOver > 0);
      this.lockWait = hasMetLock ? LOCK_WAIT.brief : LOCK_WAIT.usual;
      for (const asked of asks) this.takeIn(asked, intakes.get(asked.pipeline.topic)!, claim);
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
      // A backend that ignores deadlines may answer yet, and what it leased must not lie unused.
      answer?.then(
        (late) => requests.closed || receive(late),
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
      requests.storageHealth.settled(action);
      if (!postponement) this.planner.keepPlace(topic);
      eventBus.emit('postponed', topic, postponement ? postponement.retryAt : 0);
    } catch (error) {
      requests.storageHealth.faltered(action, error);
      eventBus.emit('postponed', topic, clock.now() + AFTER_ERROR);
    }
  }

  private toClaim(asks: TopicAsk[], intakes: Map<string, Intake>, dueBy: number): Claim {
    const { clock, requests, tokens } = this.shared;
    const { leases } = this.runner;
    const now = clock.now();
    const routes = asks.map(({ pipeline }) => pipeline.route);
    const shortLockTime = Math.min(...routes.map((route) => route.shortLockTime));
    const leasesOwnRecords = requests.storage.supports.extension;
    return {
      quotas: asks.map(({ pipeline: { topic }, ask: { slots, ahead } }) => ({
        topic,
        slots,
        ahead,
      })),
      token: tokens.next(),
      now: dueBy,
      leaseEnd: leases.leaseEnd(now, routes[0]!.lockTime),
      turnEnd: leasesOwnRecords ? leases.leaseEnd(now, shortLockTime) : undefined,
      except: [
        ...this.passedOver.at(now),
        ...this.settler.lapsed(now),
        ...asks.flatMap(({ ask }) => ask.except ?? []),
      ],
      passOver: (record, refusal) => {
        // The record counts as found, so that the next claim follows at once and looks past it.
        const intake = intakes.get(record.topic);
        if (this.passedOver.add(record, refusal, now) && intake) intake.passedOver++;
      },
      met: (record) => intakes.get(record.topic)?.met.push(record),
    };
  }

  private noteAnswer(claim: Claim, records: MessageRecord[], took: number): void {
    if (records.length > 0) this.runner.leases.noteLag(took);
    this.busy.claimTime = took;
    this.planner.claimed(claim.quotas, records.length, took);
  }

  private takeIn({ pipeline, ask, offeredSlots }: TopicAsk, intake: Intake, claim: Claim): void {
    const { topic } = pipeline;
    const report = () => {
      this.planner.leased({ topic, ...ask }, intake.leased);
      this.shared.eventBus.emit('found', { topic, found: intake.found, more: intake.hasMore });
    };
    const working = intake.run(claim, this.lockWait);
    if (!working) return report();
    this.busy.add(topic, working.then(report), () => Math.min(offeredSlots, intake.expectedJobs));
  }
}
