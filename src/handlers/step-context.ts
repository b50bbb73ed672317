import type { RetryOptions } from '../core/retry.js';
import type { Duration } from '../core/schedule/duration.js';
import type { Instant } from '../core/schedule/instant.js';
import type { DeliveryContext } from '../engine/route.js';
import type { PayloadList, StoreEntry } from '../producer/types.js';

/**
 * The context of a handler with `steps: true`. Such a handler is called again from its first line
 * after each wait, retry or crash, so put all code that has side effects inside a `step`. Each step
 * and each wait of a message needs a name of its own.
 */
export interface StepContext extends DeliveryContext {
  /**
   * Runs `work`, and stores and returns its result. When the handler is called again, `step`
   * returns the stored result without running `work`. If the step failed and the handler went on,
   * it throws the stored error.
   */
  readonly step: <T>(
    name: string,
    work: (step: StepDetails) => T,
    options?: StepOptions<NoInfer<Awaited<T>>>,
  ) => Promise<Awaited<T>>;
  /**
   * Waits for a duration or until a time. The current call of the handler ends here, and a later
   * call continues past this point. The duration counts from the first call that reached it.
   */
  readonly sleep: (name: string, length: Duration | { until: Instant }) => Promise<void>;
  /**
   * Waits, in the same way as `sleep`, for a notice that `notify` sends to this message. Returns
   * the notice, or `null` if the timeout passes first.
   */
  readonly waitFor: WaitFor;
  /**
   * Stores up to 1,000 child messages, and waits until all of them have ended. Returns the outcome
   * of each, in the order of `entries`.
   */
  readonly children: <T = unknown, Payloads extends PayloadList = object[]>(
    name: string,
    entries: { readonly [Index in keyof Payloads]: ChildEntry<Payloads[Index] & object> },
  ) => Promise<ChildOutcome<T>[]>;
  /** Stores a progress value, which `get` and the dashboard show. You need not await it. */
  readonly progress: (value: unknown) => Promise<void>;
}

/**
 * With one signature, a test's fake of `waitFor` would have to return a `Name`. With two that have
 * the same type parameters, a fake that returns any text still compiles.
 */
export interface WaitFor {
  <T = unknown, Name extends string = string>(
    name: string,
    options: Required<WaitOptions<Name>>,
  ): Promise<Notice<T, NoInfer<Name>> | null>;
  <T = unknown, Name extends string = string>(
    name: string,
    options: WaitOptions<Name>,
  ): Promise<Notice<T> | null>;
}

/** The argument that Pitstop passes to a step's function, and to its `undo`. */
export interface StepDetails {
  /**
   * An idempotency key for this step of this message. It is the same on every try. The step's
   * `undo` has another.
   */
  readonly deliveryKey: string;
  /** Aborts at the step's `timeout`, on `cancel`, and whenever the handler's own `signal` does. */
  readonly signal: AbortSignal;
  /** The number of this try, starting at 1. Without `retry`, it is the message's attempt. */
  readonly attempt: number;
}

/** The options of `step`. `T` is the step's result. */
export interface StepOptions<T = unknown> {
  /**
   * Has Pitstop try the step again by itself. The handler sees only the last failure, and that one
   * is final. Missing fields come from the handler's `retry`. Default: a failure reaches the
   * handler at once.
   */
  retry?: RetryOptions;
  /**
   * How long one try of the step or of its `undo` may run. Its `signal` then aborts, and the try
   * fails. Default: only the handler's `timeout` applies.
   */
  timeout?: Duration;
  /**
   * Reverses the step if it has finished, and the message is cancelled or is about to die. Default:
   * the step is not reversed.
   */
  undo?(this: void, result: T, details: StepDetails): unknown;
}

/** The options of `waitFor`. */
export interface WaitOptions<Name extends string = string> {
  /** How long to wait for a notice. After this time, `waitFor` returns `null`. */
  timeout: Duration;
  /** The names of the notices that end the wait. Default: the name of the `waitFor` itself. */
  notices?: readonly Name[];
}

/** The name and the value that `notify` has sent to a message. */
export interface Notice<T = unknown, Name extends string = string> {
  name: Name;
  value: T;
}

/** One message for `children`. It is like an entry of `storeMany`, but Pitstop sets its id. */
export type ChildEntry<T extends object = object> = Omit<StoreEntry<T>, 'id'>;

/** How a child ended. `result` is the value that its handler returned. */
export type ChildOutcome<T = unknown> =
  | { outcome: 'acked'; result: T }
  | { outcome: 'dead' | 'expired' | 'removed'; error: { message: string } };
