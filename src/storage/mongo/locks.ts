// A write to a record that an open transaction has written waits until the transaction ends, and
// so does the rest of its batch. MongoDB has no way to skip it, nor a limit for that wait alone.
// So such a write gets a short `maxTimeMS`, on top of what this server has lately needed.
import type { mongo } from 'mongoose';
import { RESERVED_PREFIX } from '../../core/message/id.js';
import { UnfinishedBatch } from '../../core/unfinished-batch.js';
import { isOutOfTime } from './errors.js';
import type { MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';

/** Milliseconds for each record. The most bounds how long a lock can go unnoticed. */
const PER_RECORD = { least: 0.5, most: 6 };
const PACE_MARGIN = 3;
/** A request itself costs about as much as this many records. */
const REQUEST_COST = 50;
const COST_KEPT = 0.9;

/** How long a write takes here when nothing is locked, its wait for a majority included. */
export class WriteLatency {
  private usual = 0;
  /** Or a busy server would have each large write cut short as locked, and be busier for it. */
  private perRecord = 0;

  /** A write that changes nothing is quick on any server, so one quick write only halves it. */
  note(took: number, records: number): void {
    this.usual = Math.max(took, this.usual / 2);
    const cost = Math.min(PER_RECORD.most, (PACE_MARGIN * took) / (records + REQUEST_COST));
    this.perRecord = Math.max(cost, this.perRecord * COST_KEPT);
  }

  set(took: number): void {
    this.usual = took;
  }

  allow(lockWait: number, records: number): number {
    const perRecord = Math.max(PER_RECORD.least, this.perRecord);
    return Math.ceil(lockWait + PACE_MARGIN * this.usual + perRecord * records);
  }
}

export interface LockTimeout {
  /** Default: that of the step's deadline. With none, the write waits as long as it may. */
  lockWait?: number;
  /** `false` leaves the wait for a majority to a later write. */
  durable?: boolean;
  /** Whether each write waits for the one before, and none follows one that fails. */
  ordered?: boolean;
}

export function hasLockTimeout(
  messages: Messages,
  lockWait = messages.deadline?.lockWait,
): boolean {
  // A standalone server has no transactions.
  return lockWait !== undefined && !messages.connection.standalone;
}

/** Writes to so many records. If a lock or a slow server holds it up, `isOutOfTime` is its error. */
export function writeWithLockTimeout(
  messages: Messages,
  writes: MessageWrite[],
  records: number,
  lockTimeout: LockTimeout = {},
): Promise<mongo.BulkWriteResult> {
  const { ordered = false } = lockTimeout;
  return withLockTimeout(messages, records, lockTimeout, (options) =>
    messages.write(writes, { ...options, ordered }),
  );
}

export async function withLockTimeout<T>(
  messages: Messages,
  records: number,
  { lockWait = messages.deadline?.lockWait, durable = true }: LockTimeout,
  write: (options: Pick<mongo.BulkWriteOptions, 'maxTimeMS' | 'writeConcern'>) => Promise<T>,
): Promise<T> {
  const { pace } = messages.connection;
  const maxTimeMS = hasLockTimeout(messages, lockWait) ? pace.allow(lockWait!, records) : undefined;
  if (!durable) return write({ maxTimeMS, writeConcern: { w: 1 } });
  const began = performance.now();
  const result = await write({ maxTimeMS });
  pace.note(performance.now() - began, records);
  return result;
}

/**
 * Waits until a majority has all that was written so far, to these records or to any. It changes
 * nothing, so no lock can hold it up, and how long it takes is the server's true pace.
 */
export async function catchUp(messages: Messages, ids?: readonly string[]): Promise<void> {
  const token = `${RESERVED_PREFIX}none`;
  // A range of hashed ids goes to every shard.
  const filter = { _id: ids ? { $in: [...ids] } : { $gte: token, $lt: `${token}!` }, token };
  const began = performance.now();
  await messages.write([{ updateMany: { filter, update: { $set: { token } } } }]);
  messages.connection.pace.set(performance.now() - began);
}

/** Runs a step that is safe to repeat, and asks for that if a hasty write of it ran out of time. */
export async function repeatable<T>(
  messages: Messages,
  records: readonly { id: string }[],
  step: () => Promise<T>,
): Promise<T> {
  try {
    return await step();
  } catch (error) {
    if (!hasLockTimeout(messages) || !isOutOfTime(error)) throw error;
    await catchUp(
      messages,
      records.map(({ id }) => id),
    );
    throw new UnfinishedBatch('locked');
  }
}
