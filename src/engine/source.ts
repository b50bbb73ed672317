import type { Outline, Taking } from '../storage/extension.js';
import type { MessageRecord } from '../storage/record.js';
import type { Met, RecordVersion } from '../storage/storage.js';
import type { Delivery, Job } from './delivery.js';
import type { Outcome } from './outcome.js';
import type { Route } from './route.js';

/**
 * Decides how many records of one topic are claimed, and turns the claimed records into jobs. A
 * feature adds behaviour by wrapping the topic's source in a source of its own.
 *
 * For each claim, the engine calls `blockedUntil`, `quota` and `accept`. For each job that the
 * source emits, it calls `tryStart` unless the job is given back first, and `ended` if the job
 * started. For each delivery, it finally calls `released`.
 *
 * The claim loop never waits for a source. While a source has a request under way, claims leave out
 * its topic and go on with the others.
 */
export interface Source {
  /**
   * Returns the time until which claims must leave the topic out. A time that is not after `now`
   * means that it is not blocked. It is called again whenever a handler ends.
   */
  blockedUntil(now: number): number;
  /**
   * Answers an offer of free slots. The engine may never make the claim that an `Ask` requests, so
   * this method must not consume anything, such as a permit.
   */
  quota(offer: Offer): Ask | Postponement | Preparation;
  /**
   * Whether the source handles this claimed record itself, as the source for keys does with a turn.
   * No start guard or handler sees such a record.
   */
  owns(record: MessageRecord): boolean;
  /**
   * Receives the result of a claim, even if the claim leased nothing. The source must sooner or
   * later pass each delivery to `emit` or to `TopicControls.settle`. It returns a promise if it has
   * to make a request first, and that promise must not reject.
   */
  accept(claimed: Claimed, emit: Emit): Promise<void> | undefined;
  /**
   * Called when a job has a slot and is about to start. Return `false` to give its messages back.
   */
  tryStart(job: Job): boolean;
  /** Called when a job's handler has ended. `outcomes` is empty if it was abandoned at shutdown. */
  ended(job: Job, outcomes: readonly Outcome[]): void;
  /**
   * Called when this process no longer holds the lease of a delivery. `written` is its outcome if
   * that is known to be written, and otherwise `undefined`.
   */
  released(delivery: Delivery, written: Outcome | undefined): void;
  /** Tells the source to give back the messages that it has accepted but not yet emitted. */
  withdraw(): void;
  /**
   * Called when the engine stops or the pipeline is dropped. The source must release all that it
   * can, such as unused permits and messages that it has not emitted.
   */
  stop(): void;
}

/** Queues jobs for a slot. */
export type Emit = (jobs: Job[]) => void;

/** The engine's offer to claim records of one topic. */
export interface Offer {
  /** How many of the free slots are offered to this topic. */
  slots: number;
  /** How many more records may be claimed ahead, because the topic's handlers are quick. */
  ahead: number;
  /** The claim leases only records that are due by this time. */
  dueBy: number;
  /**
   * The earliest due time that a wake-up or a look-up has reported for the topic since the previous
   * offer.
   */
  dueSince: number;
}

/** An answer to an offer: how many records the claim should lease, and which it must skip. */
export interface Ask {
  slots: number;
  ahead: number;
  except?: readonly RecordVersion[];
}

/** An answer to an offer: there is nothing to claim before `retryAt`, unless a wake-up comes. */
export interface Postponement {
  retryAt: number;
}

/**
 * An answer to an offer: the source must make a request before it can decide. It gets a new offer
 * when `pending` resolves, or later if `pending` resolves to a `Postponement`.
 */
export interface Preparation {
  pending: Promise<Postponement | void>;
}

export function isAsk(answer: Ask | Postponement | Preparation): answer is Ask {
  return 'slots' in answer;
}

/** The result of one claim for one topic, as it is passed to `Source.accept`. */
export interface Claimed {
  readonly ask: Ask;
  readonly dueBy: number;
  /** All the records of the topic that the claim leased. */
  readonly records: readonly MessageRecord[];
  /** The deliveries of the messages in `records` that have passed the start guards. */
  readonly messages: readonly Delivery[];
  /** The deliveries of the records that the source `owns`. */
  readonly own: readonly Delivery[];
  /** The records that the claim reports but does not lease. */
  readonly met: readonly Met[];
  /** The records that this claim was told to skip, such as those that have been passed over. */
  readonly except: readonly RecordVersion[];
  /** Whether more records are likely to be due. */
  readonly hasMore: boolean;
  /**
   * Leases more messages of the topic by id, with the storage's `take`. The start guards have not
   * checked the deliveries that it returns.
   *
   * Set `behind` for messages that have earlier messages ahead of them in their key's line. They
   * then keep their `standing`. Without it, each becomes `started`, and sorts before all `waiting`
   * messages of its line.
   */
  lease(records: readonly Outline[], options: Pick<Taking, 'behind'>): Promise<Delivery[]>;
  /**
   * Inserts a record that the source owns, already leased by this process. Resolves to `undefined`
   * if its id is taken. Only a backend that has reported `Met.alone` can do this.
   */
  leaseNew(record: MessageRecord): Promise<Delivery | undefined>;
  /** Tells the engine that the source has left nothing of the topic due before `nextDueAt`. */
  exhausted(nextDueAt: number): void;
  /** Tells the engine that the source has made more records claimable, so that it claims again. */
  foundMore(): void;
}

/** The operations that the engine provides to the source of one topic. */
export interface TopicControls {
  readonly name: string;
  readonly route: Route;
  /**
   * Checks the deliveries of a job in order, as after a claim, and returns those before the first
   * that must not run. That delivery is ended with its outcome, and those after it are given back.
   */
  screen(job: Job): Job;
  /**
   * Ends a delivery without running it. `Source.released` is called when the outcome is written, or
   * its write is given up.
   */
  settle(delivery: Delivery, outcome: Outcome): void;
  /** Tells the engine that the topic may have something to claim. */
  wake(): void;
  /**
   * Makes a shutdown and the tester wait for `work`, which must not reject. The tester is
   * `PitstopTester`, with which an app's tests deliver messages and wait for the engine to be idle.
   */
  track(work: Promise<unknown>): void;
}
