import type { Deadline } from '../core/deadline.js';
import type { RecordVersion, Settlement } from '../storage/storage.js';
import type { Delivery } from './delivery.js';
import type { Outcome } from './outcome.js';
import type { DeliveryContext, Route } from './route.js';

/**
 * Something that joins the engine at its seams, which are listed here in the order in which a
 * message meets them. The engine imports no feature, and an app has only those that it uses.
 */
export interface Feature {
  /** After a look for due times, which it may change: by topic, as `nextDue` gives them. */
  surveyed?(found: Map<string, number>, deadline: Deadline): Promise<void>;
  /** Before a claim: `false` keeps the topic out of it. Call `wake` when that changes. */
  admits?(topic: string): boolean;
  /** Before a claim: records to leave in storage. Only a backend with `claimsExcept` does. */
  except?(): Iterable<RecordVersion>;
  /**
   * After each claim, an empty one too: gives the deliveries that go on to a slot. The feature
   * must `run` or `settle` those that it keeps. `more` is whether the claim may have left some due.
   */
  take?(claimed: Delivery[], more: boolean): Delivery[];
  /** Around the handlers. What it gives `next` is added to their context. A throw is a nack. */
  around?(
    run: Run,
    next: (context?: Partial<DeliveryContext>) => Promise<unknown>,
  ): Promise<unknown>;
  /** Writes what must be durable before these settlements. It is called again if either fails. */
  beforeSettle?(endings: readonly Ending[], deadline: Deadline): Promise<void>;
  /** This process no longer holds the delivery's lease. */
  released?(delivery: Delivery): void;
  /** The engine is stopping: the feature must settle what it has kept. */
  stop?(): void;
}

/** What a feature may ask of the engine. */
export interface EngineControls {
  /** Queues deliveries for a slot. */
  run(deliveries: Delivery[]): void;
  /** Ends a delivery with no run. `released` tells when that is written, or given up. */
  settle(delivery: Delivery, outcome: Outcome): void;
  wake(wakeUp: { topic: string }): void;
}

/** One call of a delivery's handlers. */
export interface Run {
  readonly delivery: Delivery;
  readonly route: Route;
  /** Resolves when the engine stops waiting for the handlers: at their end, or at a timeout. */
  readonly over: Promise<void>;
}

/** How a delivery ended, and what that does to its record. */
export interface Ending {
  readonly delivery: Delivery;
  readonly outcome: Outcome;
  readonly settlement: Settlement;
}
