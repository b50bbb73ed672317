/**
 * Something that a scheduled message waits for. The first five are the reasons of `BlockedBy`.
 *
 * `time`: its due time. `retry`: the delay after a failed attempt. `delay`: its `jitter`, a snooze,
 * or the time that it was moved to. `window`: the opening of its window. `steps`: the end of a
 * `sleep`, a `waitFor` or `children`. `stepRetry`, `undoRetry`: the next try of a step or an undo.
 * `worker`: no live worker handles its topic. `slot`: nothing but a free slot in a worker.
 */
export type WaitReason =
  | 'pause'
  | 'key'
  | 'hold'
  | 'limit'
  | 'batch'
  | 'time'
  | 'retry'
  | 'delay'
  | 'window'
  | 'steps'
  | 'stepRetry'
  | 'undoRetry'
  | 'worker'
  | 'slot';
