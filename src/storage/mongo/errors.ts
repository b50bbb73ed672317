import type { mongo } from 'mongoose';

export const UNAUTHORIZED = 13;
const MAX_TIME_EXPIRED = 50;
const DUPLICATE_KEY = 11000;
/** StaleShardVersion, StaleEpoch, QueryPlanKilled and StaleConfig: a chunk moved under the write. */
const MOVED = [63, 150, 175, 13388];
/** A router lists these with the writes of a shard that it cannot reach, or that fails over. */
const SHARD_TROUBLE = [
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

/** Present if a write was applied on the primary, but is not known to be on a majority. */
export function writeConcernErrorOf(error: unknown): object | undefined {
  const { result } = Object(error) as BulkError & { result?: { writeConcernError?: object } };
  return result?.getWriteConcernError?.() ?? result?.writeConcernError;
}

/** Whether single writes failed, and every write that the error does not list is durable. */
export function listsFailures(error: unknown): error is mongo.MongoBulkWriteError {
  const { result } = Object(error) as BulkError;
  const listed = writeErrorsOf(error).length > 0;
  return listed && result !== undefined && !writeConcernErrorOf(error) && !isOutOfTime(error);
}

/** Whether single writes failed for what their records hold. */
export function isRefusal(error: unknown): error is mongo.MongoBulkWriteError {
  return listsFailures(error) && !hasCode(error, [...MOVED, ...SHARD_TROUBLE]);
}

export function isCutByMigration(error: unknown): error is mongo.MongoBulkWriteError {
  return (
    listsFailures(error) && writeErrorsOf(error).every(({ code }) => MOVED.includes(Number(code)))
  );
}

/** A clustered collection names no index. */
export function isDuplicateId({ code, errmsg = '' }: mongo.WriteError): boolean {
  const [, index = '_id_'] = / index: (\S+) /.exec(errmsg.split(' dup key: ')[0] + ' ') ?? [];
  return code === DUPLICATE_KEY && index === '_id_';
}

function writeErrorsOf(error: unknown): mongo.WriteError[] {
  return [(Object(error) as BulkError).writeErrors ?? []].flat();
}

/** Each shard has an error of its own. */
function hasCode(error: unknown, codes: number[]): boolean {
  return [error, ...writeErrorsOf(error)].some((each) => codes.includes(codeOf(each)));
}
