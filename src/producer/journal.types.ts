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
  /** The finished steps, the waits and the notices, in the order in which they were stored. */
  timeline: TimelineEntry[];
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
export type WaitDetails = { name: string; at: Date; endedAt: Date | null } & (
  | { kind: 'sleep'; until: Date }
  | { kind: 'waitFor'; until: Date; notices: string[] }
  /** `list({ idPrefix })` finds the children that are still stored. */
  | { kind: 'children'; count: number; acked: number; failed: number; idPrefix: string }
);

/** One event in the life of a message with steps: a finished step, a wait or a notice. */
export type TimelineEntry =
  | ({ kind: 'step' } & FinishedStep)
  | WaitDetails
  /** `takenBy` is the name of the `waitFor` that received the notice, or `null` if none has. */
  | { kind: 'notice'; name: string; at: Date; value: unknown; takenBy: string | null };
