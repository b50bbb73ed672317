import type { mongo } from 'mongoose';

export const UNAUTHORIZED = 13;
const MAX_TIME_EXPIRED = 50;
const DUPLICATE_KEY = 11000;
/**
 * StaleShardVersion, StaleEpoch, QueryPlanKilled and StaleConfig: a chunk moved to another shard
 * during the write.
 */
const CHUNK_MOVED = [63, 150, 175, 13388];
/** A router returns these codes as write errors if a shard is unreachable or fails over. */
const SHARD_UNAVAILABLE = [
  6, 7, 82, 83, 89, 91, 133, 189, 202, 262, 9001, 10107, 11600, 11602, 13435, 13436,
];

type BulkError = Partial<mongo.MongoBulkWriteError>;

export function codeOf(error: unknown): number {
  return Number((Object(error) as BulkError).code);
}

/** Whether the server ended a command at its `maxTimeMS`. A write may have been applied in part. */
export function isOutOfTime(error: unknown): boolean {
  return hasCode(error, [MAX_TIME_EXPIRED]);
}

/**
 * Returns the write concern error, if any. It means that the primary applied the write, but that a
 * majority is not known to have it.
 */
export function writeConcernErrorOf(error: unknown): object | undefined {
  const { result } = Object(error) as BulkError & { result?: { writeConcernError?: object } };
  return result?.getWriteConcernError?.() ?? result?.writeConcernError;
}

/** Whether the primary has updated or deleted any record for a bulk write that then failed. */
export function hasChangedRecords(error: unknown): boolean {
  const { result } = Object(error) as BulkError;
  return result !== undefined && result.matchedCount + result.deletedCount > 0;
}

/**
 * Whether only individual writes of a bulk write failed, so that every write that the error does
 * not list is durable.
 */
export function hasOnlyWriteErrors(error: unknown): error is mongo.MongoBulkWriteError {
  const { result } = Object(error) as BulkError;
  const listed = writeErrorsOf(error).length > 0;
  return listed && result !== undefined && !writeConcernErrorOf(error) && !isOutOfTime(error);
}

/** Whether individual writes failed because of their records, and not because of the cluster. */
export function isRefusal(error: unknown): error is mongo.MongoBulkWriteError {
  return hasOnlyWriteErrors(error) && !hasCode(error, [...CHUNK_MOVED, ...SHARD_UNAVAILABLE]);
}

/** Whether individual writes failed only because a chunk moved to another shard meanwhile. */
export function isInterruptedByMigration(error: unknown): error is mongo.MongoBulkWriteError {
  return (
    hasOnlyWriteErrors(error) &&
    writeErrorsOf(error).every(({ code }) => CHUNK_MOVED.includes(Number(code)))
  );
}

/**
 * Whether a write failed on a duplicate `_id`, and not on another unique index. In a clustered
 * collection, the message of that error names no index.
 */
export function isDuplicateId({ code, errmsg = '' }: mongo.WriteError): boolean {
  const [, index = '_id_'] = / index: (\S+) /.exec(errmsg.split(' dup key: ')[0] + ' ') ?? [];
  return code === DUPLICATE_KEY && index === '_id_';
}

function writeErrorsOf(error: unknown): mongo.WriteError[] {
  return [(Object(error) as BulkError).writeErrors ?? []].flat();
}

/** Checks the write errors too, because each shard returns its own error among them. */
function hasCode(error: unknown, codes: number[]): boolean {
  return [error, ...writeErrorsOf(error)].some((each) => codes.includes(codeOf(each)));
}
