// `Symbol.for`, as a process that both imports and requires the package has this class twice.
const MARK = Symbol.for('pitstop:unfinished-batch');

/** Why a batch is unfinished, which decides what becomes of the rest of it. */
export type Hindrance =
  /** A record is locked. The rest is sent again in parts. */
  | 'locked'
  /** The database would not take some record. The rest is sent again in parts. */
  | 'refused'
  /** The answer was lost. Stores fail, as one that was applied might be delivered twice. */
  | 'outage';

/**
 * What a backend throws when it wrote only a part of a batch, or stopped waiting for a lock. The
 * callers of the finished part get their results at once.
 */
export class UnfinishedBatch<R = unknown> extends Error {
  override readonly name = 'UnfinishedBatch';
  /** @internal */
  readonly [MARK] = true;

  constructor(
    readonly hindrance: Hindrance,
    /** What the step would have given, with `undefined` for each record not known to be done. */
    readonly results: readonly (R | undefined)[] = [],
    /** The database's error. */
    cause?: unknown,
  ) {
    const locked = hindrance === 'locked';
    super(locked ? 'Its record is locked by an open transaction.' : 'The batch failed.', { cause });
  }
}

export function isUnfinished<R>(error: unknown): error is UnfinishedBatch<R> {
  return MARK in Object(error);
}
