/** What `get` says of a message whose handler has steps. For any other, each is empty. */
export interface StepsOfMessage {
  /** Those that have finished, in that order. */
  steps: FinishedStep[];
  waitingFor: WaitDetails | null;
  /** What the handler last gave to `progress`. */
  progress: unknown;
  /** The finished steps, the waits and the notices, in the order in which they were stored. */
  timeline: TimelineEntry[];
}

export interface FinishedStep {
  name: string;
  result: unknown;
  at: Date;
}

/** `endedAt` is when the handler got past it. */
export type WaitDetails = { name: string; at: Date; endedAt: Date | null } & (
  | { kind: 'sleep'; until: Date }
  | { kind: 'waitFor'; until: Date; notices: string[] }
  /** `list({ idPrefix })` finds those that are still stored. */
  | { kind: 'children'; count: number; acked: number; failed: number; idPrefix: string }
);

export type TimelineEntry =
  | ({ kind: 'step' } & FinishedStep)
  | WaitDetails
  /** `takenBy` names the `waitFor` that took it. */
  | { kind: 'notice'; name: string; at: Date; value: unknown; takenBy: string | null };
