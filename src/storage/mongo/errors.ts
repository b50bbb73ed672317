import type { mongo } from 'mongoose';

export const UNAUTHORIZED = 13;
const MAX_TIME_EXPIRED = 50;

type BulkError = Partial<mongo.MongoBulkWriteError>;

export function codeOf(error: unknown): number {
  return Number((Object(error) as BulkError).code);
}

/** Whether the server ended a command at its `maxTimeMS`. A write may have been applied in part. */
export function isOutOfTime(error: unknown): boolean {
  return codeOf(error) === MAX_TIME_EXPIRED;
}

/** Present if a write was applied on the primary, but is not known to be on a majority. */
export function writeConcernErrorOf(error: unknown): mongo.WriteConcernError | undefined {
  return (Object(error) as BulkError).result?.getWriteConcernError?.();
}

/** Whether single writes were refused, and every write that the error does not list is durable. */
export function isRefusal(error: unknown): error is mongo.MongoBulkWriteError {
  const { result, writeErrors } = Object(error) as BulkError;
  const listed = [writeErrors ?? []].flat().length > 0;
  return listed && result !== undefined && !writeConcernErrorOf(error) && !isOutOfTime(error);
}
