import type { Deadline } from '../../core/deadline.js';
import { groupBy } from '../../core/group.js';
import { show } from '../../core/message/show.js';
import { sizeOfClaim } from '../../engine/claim/claim-planner.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Ending, EngineControls, Feature, Round } from '../../engine/feature.js';
import { GIVE_BACK } from '../../engine/outcome.js';
import type { Route, Routes } from '../../engine/route.js';
import type { Requests } from '../../requests/requests.js';
import { extensionOf } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import type { Met, Quota } from '../../storage/storage.js';
import { lineUp } from './arrivals.js';
import { type Send, sendOn } from './send.js';
import { LOCKED_WAIT, share } from './share.js';
import { heldUp, leaseInOrder, markStarted } from './standing.js';
import { dueAgain, Turn } from './turn.js';
import { Turns } from './turns.js';

const ROUND_BYTES = 16 * 2 ** 20;
/** A turn costs two writes, so it is better to take fewer, and several messages under each. */
const TURNS_AHEAD = 200;
const AFTER_ERROR = 1_000;

/**
 * No claim leases a message with a key. It leases the key's turn, a record that exists while the key
 * has work, and whoever holds that leases the first of the key's line. So a key costs a claim one
 * record, however many messages it has. A store stays one write: the claim that meets the message
 * calls for the turn.
 */
export class Keys implements Feature {
  private readonly turns: Turns;
  private readonly send: Send;
  /** By topic, when the earliest arrival that this claim met fell due. */
  private readonly arrivals = new Map<string, number>();
  /** Topics whose latest claim was mostly turns. */
  private readonly keyed = new Set<string>();

  constructor(
    private readonly engine: EngineControls,
    private readonly routes: Routes,
    private readonly requests: Requests,
  ) {
    this.turns = new Turns(engine, requests.clock);
    this.send = sendOn(requests);
  }

  resize(quota: Quota): undefined {
    if (this.keyed.has(quota.topic)) quota.ahead = Math.min(quota.ahead, TURNS_AHEAD);
  }

  met({ format, topic, visibleAt }: Met): void {
    if (format === Format.arrived) this.arrivals.set(topic, visibleAt);
  }

  take(claimed: Delivery[]): Delivery[] {
    return this.turns.keepOrder(claimed);
  }

  follow(round: Round): Promise<void> | undefined {
    for (const { topic } of round.claim.quotas) this.keyed.delete(topic);
    return round.turns.length + this.arrivals.size > 0 ? this.serveAll(round) : undefined;
  }

  beforeSettle(endings: readonly Ending[], deadline: Deadline): Promise<void> | undefined {
    const holding = heldUp(endings);
    if (holding.length === 0) return undefined;
    return markStarted(extensionOf(this.requests.storage, '`key`'), holding, deadline);
  }

  released(delivery: Delivery): void {
    this.turns.released(delivery);
  }

  withdraw(topic?: string): void {
    this.turns.withdraw(topic);
  }

  stop(): void {
    this.turns.withdraw();
  }

  private async serveAll(round: Round): Promise<void> {
    const arrivals = new Map(this.arrivals);
    const turns = groupBy(round.turns, ({ record }) => record.topic);
    const budget = { bytes: ROUND_BYTES };
    this.arrivals.clear();
    await Promise.all(
      round.claim.quotas.map(async ({ topic }) => {
        const [own, route] = [new Set(turns.get(topic)), this.routes.get(topic)];
        if (!route) return own.forEach((turn) => this.engine.settle(turn, GIVE_BACK));
        if (own.size === 0 && !arrivals.has(topic)) return;
        if (own.size * 2 > round.records.length) this.keyed.add(topic);

        const { clock, vitals } = this.requests;
        const action = `deliver the keys of topic ${show(topic)}`;
        try {
          if (own.size > 0) await this.serve(round, topic, route, own, budget);
          if (arrivals.has(topic) && !isBehind(round, topic, arrivals.get(topic)!)) {
            const { now } = round.claim;
            if (await lineUp(this.send, topic, now, route.perKey.concurrency))
              round.advanced(topic);
          }
          vitals.settled(action);
        } catch (error) {
          vitals.faltered(action, error);
          for (const turn of own)
            this.engine.settle(turn, dueAgain(turn, clock.now() + AFTER_ERROR, clock.now()));
        }
      }),
    );
  }

  /** Takes each turn out of `open` once it is seen to. */
  private async serve(
    round: Round,
    topic: string,
    route: Route,
    open: Set<Delivery>,
    budget: { bytes: number },
  ): Promise<void> {
    const { now } = round.claim;
    const { batch, perKey, claimsAhead } = route;
    const leasesAhead = claimsAhead && perKey.concurrency === 1;
    const length = batch?.size ?? (leasesAhead ? this.turns.lengthFor(topic, open.size) : 1);
    const shares = await share(this.send, [...open], round.claim, { route, length, budget });
    const wanted = [...shares.values()].flatMap(({ messages }) => messages);
    const won = await leaseInOrder(round, wanted, (error) =>
      this.requests.vitals.report('lease the messages of a key', error),
    );

    const first: Delivery[] = [];
    const broken = new Set<string | undefined>();
    for (const [delivery, { messages, next, forRetry }] of shares) {
      open.delete(delivery);
      if (messages.length === 0) {
        this.engine.settle(delivery, dueAgain(delivery, next, now, forRetry));
        continue;
      }
      // If one has changed since it was read, those behind it must not start.
      const own = messages.flatMap(({ id, key }) => won.get(id) ?? (broken.add(key), []));
      const isWhole = !broken.has(messages[0]!.key);
      const going = own.splice(0, !isWhole ? 0 : route.batch ? Infinity : 1);
      const turn = new Turn(delivery, own, next, now, this.requests.clock.elapsed());
      if (!isWhole) turn.upset(LOCKED_WAIT);
      this.turns.add(turn, going);
      first.push(...going);
    }
    round.handOn(first);
  }
}

/** Whether the claim was filled by what goes before these arrivals in any case. */
function isBehind({ claim, records }: Round, topic: string, arrivedAt: number): boolean {
  const own = records.filter((record) => record.topic === topic);
  const isFull = own.length === sizeOfClaim(claim.quotas.filter((quota) => quota.topic === topic));
  return isFull && own.every(({ format, dueAt }) => format !== Format.low && dueAt < arrivedAt);
}
