// The seams at which features join the engine. The engine imports no feature, and has no branch for
// any. `features/pipeline.ts` puts the parts of each topic together.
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
  /** The first guard that gives an outcome decides. */
  readonly guards: readonly StartGuard[];
  /** The first is the outermost. */
  readonly middleware: readonly Middleware[];
  readonly handler: JobHandler;
  readonly outcomeRules: readonly OutcomeRule[];
  readonly commitHooks: readonly CommitHook[];
}

/** Decides whether a claimed message may reach its handler. */
export interface StartGuard {
  /** Reads what `check` must know about these messages. It must not reject. */
  load?(claimed: readonly Delivery[]): Promise<void> | undefined;
  /** Gives how long after `dueAt` the message is meant to start, so that this is not lateness. */
  delayOf?(delivery: Delivery): number;
  /** Gives an outcome in place of a run. It is asked after the claim, and again at the start. */
  check(delivery: Delivery, now: number): Outcome | undefined;
}

/** Calls the app's code for a job. It gives an outcome for each delivery, or throws to fail them. */
export type JobHandler = (run: Run, context?: Partial<DeliveryContext>) => Promise<Outcome[]>;

/** Wraps the handler. What it passes to `next` is added to the context of each delivery. */
export type Middleware = (
  run: Run,
  next: (context?: Partial<DeliveryContext>) => Promise<Outcome[]>,
) => Promise<Outcome[]>;

/** One call of a job's handler. */
export interface Run {
  readonly job: Job;
  readonly route: Route;
  readonly timeout: Timeout;
  /** Resolves when the engine stops waiting for the handler: at its end, or at a timeout. */
  readonly over: Promise<void>;
  /**
   * Fails some deliveries with errors of their own, which stand even if the handler then throws
   * another. Gives the outcomes of the job, in which all other deliveries are acked.
   */
  failOnly(errors: ReadonlyMap<Delivery, unknown>): Outcome[];
  /**
   * Runs the commit hooks for the acks among these outcomes inside a transaction, and gives the
   * settlements that must commit with it.
   */
  prepareCommit(outcomes: readonly Outcome[], session: unknown): Promise<Settlement[]>;
}

/** Changes how a delivery ends. Its methods make no requests. */
export interface OutcomeRule {
  /** Gives the outcome that is to stand. */
  outcome?(delivery: Delivery, outcome: Outcome): Outcome;
  /** Gives the settlement that is to be written. */
  settlement?(ending: Ending, now: number): Settlement;
}

/** Writes what belongs with the settlement of a message. */
export interface CommitHook {
  /** Writes what must be durable first. It is called again if it, or the settlement, fails. */
  before(endings: readonly Ending[], scope: Scope): Promise<void> | undefined;
  /** Follows a settlement that is known to be written. It must not reject. */
  after?(ending: Ending): Promise<void> | undefined;
}

/** A request has a `deadline`, unless it belongs to the transaction of a `session`. */
export interface Scope {
  deadline?: Deadline;
  session?: unknown;
}

/** How a delivery ended, and what that does to its record. */
export interface Ending {
  readonly delivery: Delivery;
  readonly outcome: Outcome;
  readonly settlement: Settlement;
}
