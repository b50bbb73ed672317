import { RequestTimeout } from '../../core/deadline.js';
import { BatchSize } from '../../requests/batch-size.js';
import { LOCK_WAIT } from '../../requests/lane.js';
import { extensionOf, isExtensible, type Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Claim, Quota, RecordVersion } from '../../storage/storage.js';
import { Delivery } from '../delivery.js';
import type { Round } from '../feature.js';
import { GIVE_BACK } from '../outcome.js';
import type { Runner } from '../run/runner.js';
import type { Settler } from '../settle/settler.js';
import type { Shared } from '../shared.js';
import { MAX_AHEAD } from './claim-ahead.js';
import { ClaimPlanner, sizeOfClaim, suggestsMore, type Plan } from './claim-planner.js';
import { PassedOver } from './passed-over.js';
import { screen } from './screening.js';

/** What a claim learnt of one topic. */
export interface Finding {
  topic: string;
  /** How many due records it met. */
  found: number;
  /** Whether more are likely to be due. */
  more: boolean;
  /** When to look again, if a feature left nothing of it to ask for. */
  lookAt?: number;
}

/** Decides what to take of the due topics, leases it, and hands on what is fit to run. */
export class Claimer {
  private readonly planner: ClaimPlanner;
  private readonly passedOver: PassedOver;
  private readonly size: BatchSize;
  private lockWait = LOCK_WAIT.usual;

  constructor(
    private readonly shared: Shared,
    private readonly runner: Runner,
    private readonly settler: Settler,
  ) {
    this.planner = new ClaimPlanner(runner);
    this.passedOver = new PassedOver(shared.requests.vitals);
    this.size = new BatchSize(shared.settings.concurrency + MAX_AHEAD);
  }

  /** Whether the next claim must wait. The bell rings when that may have ended. */
  isHeldBack(now: number): boolean {
    return this.settler.isBehind(now);
  }

  putOffUntil(topic: string): number {
    return Math.max(0, ...this.shared.features.map((feature) => feature.putsOff?.(topic) ?? 0));
  }

  plan(dueTopics: string[]): Plan {
    const { clock, features } = this.shared;
    const now = clock.now();
    let wait = Infinity;
    const admitted = dueTopics.filter((topic) => {
      const putOff = this.putOffUntil(topic) - now;
      if (putOff > 0) wait = Math.min(wait, putOff);
      const admits = features.every((feature) => feature.admits?.(topic) ?? true);
      return putOff <= 0 && admits && this.settler.admits(topic);
    });
    this.passedOver.forget(now);
    const { quotas, gatherFor } = this.planner.plan(admitted, clock.elapsed(), this.size.current);
    return { quotas, gatherFor: Math.min(gatherFor, wait) };
  }

  /** Takes what is due by `dueBy`, which is `now` or earlier. */
  async claim(planned: Quota[], now: number, dueBy: number): Promise<Finding[]> {
    const left: Finding[] = [];
    for (const feature of this.shared.features) {
      for (const quota of feature.resize ? planned : []) {
        const resizing = sizeOfClaim([quota]) > 0 && feature.resize!(quota, dueBy);
        if (!resizing) continue;
        const lookAt = (await resizing) ?? now;
        if (sizeOfClaim([quota]) === 0)
          left.push({ topic: quota.topic, found: 0, more: false, lookAt });
      }
    }
    const quotas = planned.filter((quota) => sizeOfClaim([quota]) > 0);
    return quotas.length > 0 ? [...(await this.claimRound(quotas, dueBy)), ...left] : left;
  }

  private async claimRound(quotas: Quota[], dueBy: number): Promise<Finding[]> {
    const { clock, features, requests } = this.shared;
    const { leases } = this.runner;
    const found = new Map<string, number>();
    const count = (topic: string) => found.set(topic, (found.get(topic) ?? 0) + 1);
    const [began, now] = [clock.elapsed(), clock.now()];
    const keyLockTime = Math.min(...quotas.map(({ topic }) => this.lockTimeOf(topic, true)));
    const claim: Claim = {
      quotas,
      token: this.shared.tokens.next(),
      now: dueBy,
      leaseEnd: leases.leaseEnd(now, this.lockTimeOf(quotas[0]!.topic, false)),
      turnEnd: isExtensible(requests.storage) ? leases.leaseEnd(now, keyLockTime) : undefined,
      except: this.exceptions(now),
      // It counts as found, so that the next claim follows at once and looks past it.
      passOver: (record, refusal) =>
        this.passedOver.add(record, refusal, now) && count(record.topic),
      met: (record) => features.forEach((feature) => feature.met?.(record)),
    };
    const records = await this.lease(claim);
    const took = clock.elapsed() - began;
    // Where one record was locked, the next is likely to be.
    this.lockWait = found.size > 0 ? LOCK_WAIT.brief : LOCK_WAIT.usual;

    for (const { topic } of records) count(topic);
    const findings = quotas.map((quota) => {
      const own = found.get(quota.topic) ?? 0;
      return { topic: quota.topic, found: own, more: suggestsMore(own, [quota]) };
    });
    const more = findings.some((finding) => finding.more);
    const { messages, turns } = this.hold(records, took);
    await this.examine(messages);
    // What is low goes after the messages that the turns will bring.
    const isLast = ({ record }: Delivery) => turns.length > 0 && record.format === Format.low;
    const last = messages.filter(isLast);
    this.handOn(last.length > 0 ? messages.filter((each) => !isLast(each)) : messages, more);

    const round: Round = {
      claim,
      records,
      turns,
      lease: async (outlines, behind) => {
        const taken = await this.take(outlines, claim, behind);
        messages.push(...taken);
        return taken;
      },
      handOn: (deliveries) => this.handOn(deliveries, more),
      advanced(topic) {
        const finding = findings.find((each) => each.topic === topic)!;
        Object.assign(finding, { found: finding.found || 1, more: true });
      },
    };
    for (const feature of features) {
      const following = feature.follow?.(round);
      if (following) await following;
    }
    if (last.length > 0) this.handOn(last, more);
    this.planner.claimed(quotas, messages, took);
    return findings;
  }

  private async take(
    outlines: readonly Outline[],
    { now, passOver }: Claim,
    behind: boolean,
  ): Promise<Delivery[]> {
    const { clock, requests } = this.shared;
    const began = clock.elapsed();
    const lockTime = this.lockTimeOf(outlines[0]!.topic, true);
    const leaseEnd = this.runner.leases.leaseEnd(clock.now(), lockTime);
    const taking = { token: this.shared.tokens.next(), now, leaseEnd, passOver, behind };
    const records = await requests.send(
      (storage, deadline) => extensionOf(storage, 'A key').take(outlines, taking, deadline),
      { lockWait: this.lockWait },
    );
    const { messages } = this.hold(records, clock.elapsed() - began);
    await this.examine(messages);
    return messages;
  }

  private async examine(claimed: Delivery[]): Promise<void> {
    for (const feature of this.shared.features) {
      const examining = feature.examine?.(claimed);
      if (examining) await examining;
    }
  }

  private async lease(claim: Claim): Promise<MessageRecord[]> {
    const { clock, requests } = this.shared;
    const began = clock.elapsed();
    let answer: Promise<MessageRecord[]> | undefined;
    try {
      const records = await requests.send(
        (storage, deadline) => (answer = storage.claim(claim, deadline)),
        { lockWait: this.lockWait },
      );
      this.size.succeeded();
      return records;
    } catch (error) {
      if (!(error instanceof RequestTimeout)) throw error;
      this.size.timedOut(sizeOfClaim(claim.quotas));
      // A backend that ignores deadlines may answer yet, and what it leased must not lie unused.
      const handOnLate = (late: MessageRecord[]) => {
        const { messages, turns } = this.hold(late, clock.elapsed() - began);
        for (const turn of turns) this.runner.end(turn, GIVE_BACK);
        this.handOn(messages, false);
      };
      answer?.then(
        (late) => requests.closed || handOnLate(late),
        () => undefined,
      );
      throw error;
    }
  }

  /** From here on their leases are renewed. */
  private hold(records: MessageRecord[], took: number) {
    const { leases } = this.runner;
    const now = this.shared.clock.now();
    const [messages, turns]: [Delivery[], Delivery[]] = [[], []];
    if (records.length > 0) leases.noteLag(took);
    for (const record of records) {
      const isTurn = record.format === Format.turn;
      const lockTime = this.lockTimeOf(record.topic, isTurn || record.key !== undefined);
      const delivery = new Delivery(record, now, lockTime);
      leases.hold(delivery);
      (isTurn ? turns : messages).push(delivery);
    }
    return { messages, turns };
  }

  private lockTimeOf(topic: string, keyed: boolean): number {
    const { routes, settings } = this.shared;
    return routes.get(topic)?.[keyed ? 'keyLockTime' : 'lockTime'] ?? settings.lockTime;
  }

  private exceptions(now: number): RecordVersion[] {
    const ofFeatures = this.shared.features.flatMap((feature) => [...(feature.except?.() ?? [])]);
    return [...this.passedOver.at(now), ...this.settler.lapsed(now), ...ofFeatures];
  }

  private handOn(deliveries: Delivery[], more: boolean): void {
    const { runner } = this;
    const { features } = this.shared;
    let runnable: Delivery[] = [];
    for (const delivery of deliveries) {
      const usable = runner.accepting && runner.leases.isSound(delivery);
      const outcome =
        screen(delivery, this.shared, delivery.claimedAt) ?? (usable ? undefined : GIVE_BACK);
      if (outcome) runner.screenOut(delivery, outcome);
      else runnable.push(delivery);
    }
    for (const feature of features) runnable = feature.take?.(runnable, more) ?? runnable;
    runner.add(runnable);
  }
}
