import { RequestTimeout, type Deadline } from '../core/deadline.js';
import { RESERVED_PREFIX } from '../core/message/id.js';
import { isUnfinished, type Hindrance } from '../core/unfinished-batch.js';
import type { StorageAdapter } from '../storage/adapter.js';
import type { Lease } from '../storage/storage.js';
import type { Request } from './requests.js';

/** The write of one record, as it is queued in a lane. */
export interface LaneItem {
  /** The item's share of a batch, from `weightOf`. */
  readonly weight: number;
  /**
   * How often the item has been sent. Any earlier try may have been applied, although it failed.
   */
  tries: number;
}

export interface WriteFailure {
  /**
   * An `outage` affects the whole database. When `LaneHandler.failed` gets any other kind, this one
   * record is the cause.
   */
  kind: Hindrance | 'timeout';
  error: unknown;
}

/**
 * Classifies the error of a batch. An error that is neither a timeout nor an `UnfinishedBatch`
 * counts as a refusal. The lane then sends a probe to find out whether it was really an outage.
 */
export function toWriteFailure(thrown: unknown): WriteFailure {
  const kind = isUnfinished(thrown) ? thrown.hindrance : 'refused';
  const error = isUnfinished(thrown) && kind !== 'locked' ? (thrown.cause ?? thrown) : thrown;
  return { kind: error instanceof RequestTimeout ? 'timeout' : kind, error };
}

/** The part of a lane that is specific to one kind of write: how to send it, and what follows. */
export interface LaneHandler<T extends LaneItem, R> {
  /**
   * Names the write in errors and in `StorageHealth`. It completes the sentence "Could not ...".
   */
  action: string;
  /** Writes a batch, and returns one result for each item, in order. It must be safe to repeat. */
  send(storage: StorageAdapter, batch: T[], deadline: Deadline): Promise<R[]>;
  /**
   * A write that changes nothing. If it succeeds after a batch has failed, a record is the cause.
   */
  probe: Request<unknown>;
  /** Called with the result of each item that has been written. */
  done(item: T, result: R): void;
  /** Called when an item has failed alone or in an outage. Returns whether to try it again. */
  failed(item: T, failure: WriteFailure): boolean;
  /** Called before each try. Return `false` to drop the item from the lane. */
  isWanted(item: T): boolean;
  /**
   * Called with the error of each failed batch, even if its items are tried again. It is not called
   * for a lock, or for the retry of a parked item.
   */
  onBatchError?(error: unknown): void;
  /**
   * Whether each batch must wait for the previous one to end. Items are then written in order,
   * except those that are parked.
   */
  inOrder?: boolean;
  /**
   * Returns how many milliseconds a batch that is not full waits for more items. The default is 0.
   */
  linger?(): number;
}

/**
 * A lease that matches no record, for probes. No record can have this id, as `store` rejects it.
 */
export const NO_LEASE: Lease = { id: `${RESERVED_PREFIX}probe`, token: 'none', version: 'none' };
