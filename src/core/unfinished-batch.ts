// `Symbol.for`, as a process that both imports and requires the package has this class twice.
const MARK = Symbol.for('pitstop:unfinished-batch');

/**
 * What a backend throws when it wrote only a part of a batch, or stopped waiting for a lock. The
 * callers of the finished part get their results at once, and the rest is sent again.
 */
export class UnfinishedBatch<R = unknown> extends Error {
  override readonly name = 'UnfinishedBatch';
  /** @internal */
  readonly [MARK] = true;
  /** What the step would have given, with `undefined` for each record that is not known to be done. */
  readonly results: readonly (R | undefined)[];
  /** Whether it was a lock that stopped it. If not, `cause` is the error. */
  readonly locked: boolean;

  constructor(outcome: { results?: readonly (R | undefined)[]; cause?: unknown } = {}) {
    const { results = [], cause } = outcome;
    const locked = cause === undefined;
    super(
      locked ? 'Its record is locked by an open transaction.' : 'A part of the batch failed.',
      locked ? undefined : { cause },
    );
    this.results = results;
    this.locked = locked;
  }
}

export function isUnfinished<R>(error: unknown): error is UnfinishedBatch<R> {
  return MARK in Object(error);
}
