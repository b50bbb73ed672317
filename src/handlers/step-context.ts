import type { Duration } from '../core/schedule/duration.js';
import type { Instant } from '../core/schedule/instant.js';
import type { DeliveryContext } from '../engine/route.js';
import type { StoreEntry } from '../producer/types.js';

/**
 * The context of a handler with `steps: true`. Such a handler is called again from its top after
 * each wait, retry or crash, so all that has an effect belongs in a `step`. No name may be used twice.
 */
export interface StepContext extends DeliveryContext {
  /** Runs `work` and stores its result. In a later call it gives that result, and does not run. */
  readonly step: <T>(name: string, work: (step: StepDetails) => T) => Promise<Awaited<T>>;
  /** Ends this call, and goes on in a later one. The time counts from the first call that got here. */
  readonly sleep: (name: string, length: Duration | { until: Instant }) => Promise<void>;
  /** Waits as `sleep` does, for a notice from `notify`. Gives `null` at the timeout. */
  readonly waitFor: <T = unknown>(name: string, options: WaitOptions) => Promise<Notice<T> | null>;
  /** Stores up to 1,000 messages, and waits until each has ended. Gives how, in order. */
  readonly children: <T = unknown>(
    name: string,
    entries: readonly ChildEntry[],
  ) => Promise<ChildOutcome<T>[]>;
  /** Stores a value for `get` and the dashboard to show. It need not be awaited. */
  readonly progress: (value: unknown) => Promise<void>;
}

export interface StepDetails {
  /** An idempotency key for this step of this message: the same on each try. */
  readonly deliveryKey: string;
}

export interface WaitOptions {
  /** After it the wait gives `null`. */
  timeout: Duration;
  /** The names of the notices that end it. Default: its own name. */
  notices?: readonly string[];
}

export interface Notice<T = unknown> {
  name: string;
  value: T;
}

export type ChildEntry = Omit<StoreEntry, 'id'>;

export type ChildOutcome<T = unknown> =
  | { outcome: 'acked'; result: T }
  | { outcome: 'dead' | 'expired' | 'removed'; error: { message: string } };
