import type { Deadline } from '../core/deadline.js';
import type { Outline } from '../storage/extension.js';
import type { MessageRecord } from '../storage/record.js';
import type { Claim, Met, Quota, RecordVersion, Settlement } from '../storage/storage.js';
import type { Delivery } from './delivery.js';
import type { Outcome } from './outcome.js';
import type { DeliveryContext, Route } from './route.js';

/**
 * Something that joins the engine at its seams, which are listed here in the order in which a
 * message meets them. The engine imports no feature.
 */
export interface Feature {
  /** After a look for due times, which it may change: by topic, as `nextDue` gives them. */
  surveyed?(found: Map<string, number>, deadline: Deadline): Promise<void>;
  /** Before a claim: `false` keeps the topic out of it. Call `wake` when that changes. */
  admits?(topic: string): boolean;
  /** Before a claim: keeps the topic out of it until this time. It is asked again as handlers end. */
  putsOff?(topic: string): number | undefined;
  /**
   * Before a claim of what is due by then: may change how much it takes of a topic. If it leaves
   * nothing, it gives the time to look again.
   */
  resize?(quota: Quota, dueBy: number): Promise<number | void> | undefined;
  /** Before a claim: records to leave in storage. Only a backend with `claimsExcept` does. */
  except?(): Iterable<RecordVersion>;
  /** A claim has met a record that it does not lease. */
  met?(record: Met): void;
  /** After a claim: reads what `screens` must know of these. It must not reject. */
  examine?(claimed: readonly Delivery[]): Promise<void> | undefined;

  /** After its claim, and again when it has a slot: an outcome in place of a run. */
  screens?(delivery: Delivery, route: Route, now: number): Outcome | undefined;
  /**
   * After each claim, an empty one too: gives the deliveries that go on to a slot. The feature
   * must `run` or `settle` those that it keeps. `more` is whether the claim may have left some due.
   */
  take?(claimed: Delivery[], more: boolean): Delivery[];
  /** After that, and before the next claim: requests of its own. It must not reject. */
  follow?(round: Round): Promise<void> | undefined;
  /** A delivery has a slot: `false` gives it back. */
  starts?(delivery: Delivery, route: Route): boolean;
  /** Around the handlers. What it gives `next` is added to their context. A throw is a nack. */
  around?(
    run: Run,
    next: (context?: Partial<DeliveryContext>) => Promise<unknown>,
  ): Promise<unknown>;
  /** Its handlers have failed, and it is to be tried again: gives the outcome that is to stand. */
  retries?(delivery: Delivery, outcome: Extract<Outcome, { kind: 'retry' }>): Outcome;
  /** A delivery has ended, whether it ran or not. With no outcome, it was abandoned. */
  ended?(delivery: Delivery, outcome: Outcome | undefined): void;
  /** Writes what must be durable before these settlements. It is called again if either fails. */
  beforeSettle?(endings: readonly Ending[], deadline: Deadline): Promise<void> | undefined;
  /** In its place, for acks that commit in a handler's transaction. It may change their settlements. */
  beforeCommit?(endings: readonly Ending[], session: unknown): Promise<void> | undefined;

  /** A delivery has ended, and this process no longer holds its lease. */
  released?(delivery: Delivery): void;
  /** What is claimed and not started must go back, of one topic or of all. */
  withdraw?(topic?: string): void;
  /** The engine is stopping: the feature must settle what it has kept. */
  stop?(): void;
  /** Whether a request of its own is under way. Call `nudge` when that ends. */
  readonly busy?: boolean;
}

export function screenedBy(
  features: readonly Feature[],
  delivery: Delivery,
  route: Route,
  now: number,
): Outcome | undefined {
  for (const feature of features) {
    const outcome = feature.screens?.(delivery, route, now);
    if (outcome) return outcome;
  }
  return undefined;
}

/** What a feature may ask of the engine. */
export interface EngineControls {
  /** Queues deliveries for a slot. */
  run(deliveries: Delivery[]): void;
  /** Starts a delivery at once, in the slot of one that is starting. Gives `false` if it ended it instead. */
  runBeside(delivery: Delivery, route: Route): boolean;
  /** Queues a delivery that no claim has handed on, unless it must not reach a handler. */
  runIfFit(delivery: Delivery): void;
  /** Ends a delivery with no run. `released` tells when that is written, or given up. */
  settle(delivery: Delivery, outcome: Outcome): void;
  /** How many of a topic's deliveries wait for a slot. */
  waiting(topic: string): number;
  wake(wakeUp: { topic: string }): void;
  nudge(): void;
}

/** A claim that has been made. */
export interface Round {
  readonly claim: Claim;
  readonly records: readonly MessageRecord[];
  /** The turns that it leased, each of which must be settled. */
  readonly turns: readonly Delivery[];
  /** Leases more messages of one topic, as `take` does. Each must be handed on, run or settled. */
  lease(records: readonly Outline[], behind: boolean): Promise<Delivery[]>;
  handOn(deliveries: Delivery[]): void;
  /** Says that more of a topic can now be claimed. */
  advanced(topic: string): void;
}

/** One call of a delivery's handlers. */
export interface Run {
  readonly delivery: Delivery;
  readonly route: Route;
  /** Resolves when the engine stops waiting for the handlers: at their end, or at a timeout. */
  readonly over: Promise<void>;
  /** The outcome if nothing is thrown. It is an ack, unless a feature sets another. */
  outcome: Outcome;
}

/** How a delivery ended, and what that does to its record. */
export interface Ending {
  readonly delivery: Delivery;
  readonly outcome: Outcome;
  readonly settlement: Settlement;
}
