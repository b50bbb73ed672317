import type { Outline, Taking } from '../storage/extension.js';
import type { MessageRecord } from '../storage/record.js';
import type { Met, RecordVersion } from '../storage/storage.js';
import type { Delivery, Job } from './delivery.js';
import type { Outcome } from './outcome.js';
import type { Route } from './route.js';

/**
 * Decides how much of one topic is claimed, and makes jobs of what a claim brings. A feature wraps
 * the source of a topic in one of its own. The claim loop never waits for a source: while a source
 * has a request under way, only its own topic is left out.
 */
export interface Source {
  /** Gives the time until which claims leave the topic out. It is asked again as handlers end. */
  blockedUntil(now: number): number;
  /** Answers an offer of free slots. An `Ask` may go unused, so this must use nothing up. */
  quota(offer: Offer): Ask | Postponement | Preparation;
  /** Whether the source handles this claimed record itself, so that no guard or handler sees it. */
  owns(record: MessageRecord): boolean;
  /**
   * Takes over what a claim has brought, even if that is nothing. Each delivery must sooner or
   * later be passed to `emit` or be settled. The promise, if there is one, must not reject.
   */
  accept(claimed: Claimed, emit: Emit): Promise<void> | undefined;
  /** A job has a slot. `false` gives its messages back. */
  tryStart(job: Job): boolean;
  /** The handler of a job has ended. There are no outcomes if it was abandoned at shutdown. */
  ended(job: Job, outcomes: readonly Outcome[]): void;
  /** This process no longer holds the lease. `written` is the outcome, if that was written. */
  released(delivery: Delivery, written: Outcome | undefined): void;
  /** The source must give back the messages that it has not emitted yet. */
  withdraw(): void;
  /** The engine is stopping, or the pipeline is replaced, so the source must free all it can. */
  stop(): void;
}

/** Queues jobs for a slot. */
export type Emit = (jobs: Job[]) => void;

export interface Offer {
  slots: number;
  /** How many more may be claimed ahead, for a handler that is quick. */
  ahead: number;
  /** The claim takes what is due by this time. */
  dueBy: number;
  /** The earliest time that a wake-up or a look-up has given for the topic since the last offer. */
  dueSince: number;
}

/** How many records the claim is to take, and which it is to leave alone. */
export interface Ask {
  slots: number;
  ahead: number;
  except?: readonly RecordVersion[];
}

/** There is nothing to claim before this time, unless a wake-up comes. */
export interface Postponement {
  retryAt: number;
}

/** The source must make a request first. It gets a new offer then, unless the result postpones that. */
export interface Preparation {
  pending: Promise<Postponement | void>;
}

export function isAsk(answer: Ask | Postponement | Preparation): answer is Ask {
  return 'slots' in answer;
}

/** What one claim has brought of one topic. */
export interface Claimed {
  readonly ask: Ask;
  readonly dueBy: number;
  /** All the records that it leased. */
  readonly records: readonly MessageRecord[];
  /** The messages among them that the guards have let through. */
  readonly messages: readonly Delivery[];
  /** The records among them that the source `owns`. */
  readonly own: readonly Delivery[];
  /** The records that the claim reports but does not lease. */
  readonly met: readonly Met[];
  /** The records that claims are leaving alone for now. */
  readonly except: readonly RecordVersion[];
  /** Whether more records are likely to be due. */
  readonly hasMore: boolean;
  /** Leases more messages of the topic, as the storage's `take` does. No guard has checked them. */
  lease(records: readonly Outline[], options: Pick<Taking, 'behind'>): Promise<Delivery[]>;
  /** Tells the engine that the source has made more records claimable. */
  foundMore(): void;
}

/** What the engine does for the source of one topic. */
export interface TopicControls {
  readonly name: string;
  readonly route: Route;
  /** Gives the deliveries of a job that come before the first that must not run, and ends the rest. */
  screen(job: Job): Job;
  /** Ends a delivery with no run. `Source.released` tells when that is written, or given up. */
  settle(delivery: Delivery, outcome: Outcome): void;
  /** Tells the engine that the topic may have something to claim. */
  wake(): void;
  /** Makes a shutdown and the tester wait for work in the background. It must not reject. */
  track(work: Promise<unknown>): void;
}
