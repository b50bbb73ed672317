// The interfaces through which features extend the engine. The engine imports no feature, and has
// no branch for any. `features/pipeline.ts` builds the pipeline of each topic from these parts.
import type { Deadline } from '../core/deadline.js';
import type { Settlement } from '../storage/storage.js';
import type { Delivery, Job } from './delivery.js';
import type { Outcome } from './outcome.js';
import type { DeliveryContext, Route, Timeout } from './route.js';
import type { Source } from './source.js';

/**
 * How this process delivers one topic. A pipeline never changes. When the topic's handlers change,
 * a new one is built, and each delivery finishes with the pipeline that claimed it.
 */
export interface Pipeline {
  readonly topic: string;
  readonly route: Route;
  readonly source: Source;
  /** The start guards. They are checked in order, and the first that returns an outcome decides. */
  readonly guards: readonly StartGuard[];
  /** The first middleware is the outermost. */
  readonly middleware: readonly Middleware[];
  readonly contextFields: readonly ContextFields[];
  readonly handler: JobHandler;
  readonly outcomeRules: readonly OutcomeRule[];
  /**
   * A hook has the same position in every pipeline, and a topic that lacks it has `undefined`
   * there. That keeps the hooks in order when one batch has the endings of several topics.
   */
  readonly commitHooks: readonly (CommitHook | undefined)[];
}

/** Decides whether a claimed message may reach its handler. */
export interface StartGuard {
  /**
   * Reads from the storage the data that `check` needs for these messages. Returns `undefined` if
   * there is nothing to read. The promise must not reject.
   */
  load?(claimed: readonly Delivery[]): Promise<void> | undefined;
  /**
   * Returns how many milliseconds after `dueAt` the message is meant to start, for example because
   * of its jitter. This delay is not counted as lateness.
   */
  delayOf?(delivery: Delivery): number;
  /**
   * Returns an outcome to end the delivery without a run, or `undefined` to let it run. It is
   * called after the claim, and again when the job gets a slot.
   */
  check(delivery: Delivery, now: number): Outcome | undefined;
}

/**
 * Calls the app's code for a job. It resolves to one outcome for each delivery, in the order of the
 * job, or rejects to fail them all.
 */
export type JobHandler = (run: Run, context?: Partial<DeliveryContext>) => Promise<Outcome[]>;

/** Wraps the handler. The fields that it passes to `next` are added to each delivery's context. */
export type Middleware = (
  run: Run,
  next: (context?: Partial<DeliveryContext>) => Promise<Outcome[]>,
) => Promise<Outcome[]>;

/** Returns fields for the context of one delivery. Each message of a batch can have its own. */
export type ContextFields = (delivery: Delivery) => Partial<DeliveryContext>;

/** One call of a job's handler, as the middleware and the `JobHandler` see it. */
export interface Run {
  readonly job: Job;
  readonly route: Route;
  readonly timeout: Timeout;
  /**
   * Resolves when the engine stops waiting for the handler, because the handler has ended, has
   * timed out or was abandoned at shutdown. It gives the outcomes of the job, of which an
   * abandoned call has none.
   */
  readonly over: Promise<readonly Outcome[]>;
  /**
   * Fails the deliveries in `errors`, each with its own error. They keep those errors even if the
   * handler later throws a different one. Returns the outcomes of the whole job, in which all other
   * deliveries are acked.
   */
  failOnly(errors: ReadonlyMap<Delivery, unknown>): Outcome[];
  /**
   * Prepares the commit of a transactional handler. For the acks among `outcomes`, it runs
   * `CommitHook.before` in the transaction of `session`, and returns the settlements that must be
   * written in the same transaction.
   */
  prepareCommit(outcomes: readonly Outcome[], session: unknown): Promise<Settlement[]>;
}

/**
 * Changes how a delivery ends. Its methods are synchronous, and make no requests to the storage.
 */
export interface OutcomeRule {
  /** Returns the outcome to use, which may be `outcome` itself. */
  outcome?(delivery: Delivery, outcome: Outcome): Outcome;
  /** Returns the settlement to write, which may be `ending.settlement` itself. */
  settlement?(ending: Ending, now: number): Settlement;
}

/** Makes the other writes that go with the settlement of a message, such as its history row. */
export interface CommitHook {
  /**
   * Makes the writes that must be durable before the settlements are written. It must be safe to
   * repeat, because it is called again if it fails or the write of the settlements fails.
   */
  before(endings: readonly Ending[], scope: Scope): Promise<void> | undefined;
  /** Called once the settlement is known to be written. The promise must not reject. */
  after?(ending: Ending): Promise<void> | undefined;
}

/** How a hook must make its requests: with a `deadline`, or in the transaction of a `session`. */
export interface Scope {
  deadline?: Deadline;
  session?: unknown;
}

/** A delivery with its outcome, and the settlement that writes this outcome to its record. */
export interface Ending {
  readonly delivery: Delivery;
  readonly outcome: Outcome;
  readonly settlement: Settlement;
}
