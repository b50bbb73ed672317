// A global symbol replaces `instanceof`, because a process that both imports and requires the
// package has two copies of this class.
const BRAND = Symbol.for('pitstop:unfinished-batch');

/**
 * The reason why a batch of writes is unfinished. It decides what happens to the remaining writes.
 */
export type Hindrance =
  /** A record is locked. The remaining writes are sent again in smaller batches. */
  | 'locked'
  /** The database rejected some record. The remaining writes are sent again in smaller batches. */
  | 'refused'
  /**
   * The response was lost. The remaining stores fail, because repeating a store that was applied
   * might deliver its message twice.
   */
  | 'outage';

/**
 * A backend throws this error when it wrote only part of a batch, or stopped waiting for a lock.
 * The callers whose writes did finish get their results at once.
 */
export class UnfinishedBatch<R = unknown> extends Error {
  override readonly name = 'UnfinishedBatch';
  /** @internal */
  readonly [BRAND] = true;

  constructor(
    readonly hindrance: Hindrance,
    /** The method's results, with `undefined` for each record that is not known to be written. */
    readonly results: readonly (R | undefined)[] = [],
    /** The database's error. */
    cause?: unknown,
  ) {
    const locked = hindrance === 'locked';
    super(locked ? 'Its record is locked by an open transaction.' : 'The batch failed.', { cause });
  }
}

export function isUnfinished<R>(error: unknown): error is UnfinishedBatch<R> {
  return BRAND in Object(error);
}

/**
 * The `cause` of an `UnfinishedBatch` whose write has changed records, but ran out of time before
 * it was durable. The write is sent again, and will then probably find nothing left to change.
 */
export class UnconfirmedWrite extends Error {
  constructor(cause: unknown) {
    super('The write was applied, but not confirmed in time.', { cause });
  }
}

export function isUnconfirmed(error: unknown): boolean {
  return isUnfinished(error) && error.cause instanceof UnconfirmedWrite;
}
