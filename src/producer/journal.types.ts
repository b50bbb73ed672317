/**
 * The fields that `get` returns about the steps of a message. If its handler has no steps, each is
 * empty or `null`.
 */
export interface StepsOfMessage {
  /** The finished steps, in the order in which they finished. */
  steps: FinishedStep[];
  /** The `sleep`, `waitFor` or `children` call that the message is waiting in, or `null`. */
  waitingFor: WaitDetails | null;
  /** The value that the handler last passed to `progress`, or `null`. */
  progress: unknown;
  /** All that is recorded of the message, in the order in which it was stored. */
  timeline: TimelineEntry[];
  /** Present if `cancel` has been called for the message. */
  cancelled?: true;
  /** Present once the message's undos have begun. No step of it runs after that. */
  undoing?: true;
}

/** A step whose result is stored. `at` is when it finished. */
export interface FinishedStep {
  name: string;
  result: unknown;
  at: Date;
}

/**
 * One `sleep`, `waitFor` or `children` call. `at` is when the wait began. `endedAt` is when the
 * handler continued past it, and is `null` until then.
 */
export type WaitDetails = {
  name: string;
  at: Date;
  endedAt: Date | null;
  /** What ended the wait, or `null`. A `sleep` ends by `'time'`, and a `waitFor` by `'timeout'`. */
  endedBy?: 'time' | 'notice' | 'timeout' | 'children' | 'runNow' | null;
} & (
  | { kind: 'sleep'; until: Date }
  | { kind: 'waitFor'; until: Date; notices: string[] }
  /** `list({ idPrefix })` finds the children that are still stored. */
  | { kind: 'children'; count: number; acked: number; failed: number; idPrefix: string }
);

/** A failed try of a step or, with `isUndo`, of its undo. */
export interface FailedStep {
  name: string;
  at: Date;
  /** The number of the try, starting at 1. */
  attempt: number;
  error: { message: string };
  /** When the next try was due, or `null` if this was the last. */
  retryAt: Date | null;
  isUndo: boolean;
  /** Whether a throw of the handler, `retryDead` or `cancel` has since let it run again. */
  isForgotten: boolean;
}

/** One event in the life of a message with steps. */
export type TimelineEntry =
  | ({ kind: 'step' } & FinishedStep)
  | WaitDetails
  /** `takenBy` is the name of the `waitFor` that received the notice, or `null` if none has. */
  | { kind: 'notice'; name: string; at: Date; value: unknown; takenBy: string | null }
  | ({ kind: 'failure' } & FailedStep)
  /** `cancel` was called. `name` is empty. */
  | { kind: 'cancel'; name: string; at: Date }
  /** The message was about to die of `error`, so its undos began. `name` is empty. */
  | { kind: 'undoing'; name: string; at: Date; error: { message: string } }
  /** The undo of the step with this name has finished. */
  | { kind: 'undo'; name: string; at: Date };
