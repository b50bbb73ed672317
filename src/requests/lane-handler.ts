import { RequestTimeout, type Deadline } from '../core/deadline.js';
import { RESERVED_PREFIX } from '../core/message/id.js';
import { isUnfinished, type Hindrance } from '../core/unfinished-batch.js';
import type { StorageAdapter } from '../storage/adapter.js';
import type { Lease } from '../storage/storage.js';
import type { Request } from './requests.js';

/** One record's write, on its way through a lane. */
export interface LaneItem {
  /** As `weightOf` gives it. */
  readonly weight: number;
  /** How often it has been sent. Each earlier try may have been applied. */
  tries: number;
}

export interface WriteFailure {
  /** An `outage` is the database's. Each of the others is this one record's own. */
  kind: Hindrance | 'timeout';
  error: unknown;
}

/** An error that says no more is taken for a refusal, until a probe shows an outage. */
export function toWriteFailure(thrown: unknown): WriteFailure {
  const kind = isUnfinished(thrown) ? thrown.hindrance : 'refused';
  const error = isUnfinished(thrown) && kind !== 'locked' ? (thrown.cause ?? thrown) : thrown;
  return { kind: error instanceof RequestTimeout ? 'timeout' : kind, error };
}

/** What a lane carries, and what becomes of each item. */
export interface LaneHandler<T extends LaneItem, R> {
  /** Completes "Could not". */
  action: string;
  /** Gives a result for each item, in order. It must be safe to repeat. */
  send(storage: StorageAdapter, batch: T[], deadline: Deadline): Promise<R[]>;
  /** A write that changes nothing. If it works where a batch did not, a record is at fault. */
  probe: Request<unknown>;
  done(item: T, result: R): void;
  /** Gives whether to try again. */
  failed(item: T, failure: WriteFailure): boolean;
  /** Asked before each try. `false` takes the item out of the lane. */
  keeps(item: T): boolean;
  /** Hears of each error that ended a request, even if its items are tried again. */
  troubled?(error: unknown): void;
  /** Whether each batch must wait for the one before. Only a parked item then falls out of order. */
  inOrder?: boolean;
  /** How long to wait for more items, in milliseconds. Default: not at all. */
  linger?(): number;
}

/** For a probe: no record can have this id, as `store` refuses it. */
export const NO_LEASE: Lease = { id: `${RESERVED_PREFIX}probe`, token: 'none', version: 'none' };
