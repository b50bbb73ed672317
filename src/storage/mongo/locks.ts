// A write to a record that an open transaction has written waits until the transaction ends, and so
// does the rest of its batch. MongoDB can neither skip a locked record nor limit only the wait for
// a lock. So such a write gets a short `maxTimeMS`: the permitted wait, plus the time that writes
// have recently taken on this server.
import type { mongo } from 'mongoose';
import { RESERVED_PREFIX } from '../../core/message/id.js';
import { UnconfirmedWrite, UnfinishedBatch } from '../../core/unfinished-batch.js';
import { hasChangedRecords, isOutOfTime } from './errors.js';
import type { MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';

export interface LockTimeout {
  /**
   * The milliseconds to wait for a lock. Default: the `lockWait` of the call's deadline. If neither
   * is set, only the deadline itself limits the write.
   */
  lockWait?: number;
  /** With `false`, the write does not wait for a majority, and a later write must do so. */
  durable?: boolean;
  /** Whether the writes run in order, and stop at the first that fails. */
  ordered?: boolean;
}

/** Whether the writes of this call get a short `maxTimeMS` in order to detect locks. */
export function hasLockTimeout(
  messages: Messages,
  lockWait = messages.deadline?.lockWait,
): boolean {
  // A standalone server has no transactions, so no record stays locked there.
  return lockWait !== undefined && !messages.connection.standalone;
}

/**
 * Sends a bulk write that affects `records` records. If a lock or a slow server delays it too long,
 * it rejects with an error for which `isOutOfTime` is true.
 */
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

/** Calls `write` with the options of a lock timeout, and measures it if it is durable. */
export async function withLockTimeout<T>(
  messages: Messages,
  records: number,
  { lockWait = messages.deadline?.lockWait, durable = true }: LockTimeout,
  write: (options: Pick<mongo.BulkWriteOptions, 'maxTimeMS' | 'writeConcern'>) => Promise<T>,
): Promise<T> {
  const { writeLatency } = messages.connection;
  const maxTimeMS = hasLockTimeout(messages, lockWait)
    ? writeLatency.timeLimit(lockWait!, records)
    : undefined;
  if (!durable) return write({ maxTimeMS, writeConcern: { w: 1 } });
  const began = performance.now();
  const result = await write({ maxTimeMS });
  writeLatency.addSample(performance.now() - began, records);
  return result;
}

/**
 * Waits until a majority has every earlier write to the records with these `ids`, or without `ids`
 * to any record. It sends an update that matches nothing. No lock can delay that update, so its
 * duration is also a true measure of the server's latency.
 */
export async function waitForMajority(messages: Messages, ids?: readonly string[]): Promise<void> {
  const token = `${RESERVED_PREFIX}none`;
  // Without `ids`, filter on a range, which a router sends to every shard as the ids are hashed.
  const filter = { _id: ids ? { $in: [...ids] } : { $gte: token, $lt: `${token}!` }, token };
  const began = performance.now();
  await messages.write([{ updateMany: { filter, update: { $set: { token } } } }]);
  messages.connection.writeLatency.setBaseline(performance.now() - began);
}

/**
 * Runs a call that is safe to repeat. If one of its writes reaches the lock timeout, this throws an
 * `UnfinishedBatch`, so that the caller sends the batch again in parts.
 */
export async function runRepeatable<T>(
  messages: Messages,
  records: readonly { id: string }[],
  call: () => Promise<T>,
): Promise<T> {
  try {
    return await call();
  } catch (error) {
    if (!hasLockTimeout(messages) || !isOutOfTime(error)) throw error;
    await waitForMajority(
      messages,
      records.map(({ id }) => id),
    );
    const cause = hasChangedRecords(error) ? new UnconfirmedWrite(error) : undefined;
    throw new UnfinishedBatch('locked', [], cause);
  }
}
