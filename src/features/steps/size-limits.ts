import { sizeOf } from '../../core/message/bson.js';
import type { MessageRecord } from '../../storage/record.js';

export const MAX_STEPS = 1_000;
export const MAX_NOTICES = 1_000;
export const MAX_CHILDREN = 1_000;

/** The bytes of a record's journal and progress, which count towards `maxMessageSize` with its payload. */
export function bytesBeside({ journal = [], report }: MessageRecord): number {
  return sizeOf({ journal, report });
}

export function noRoom(what: string, maxSize: number): string {
  return (
    `${what} does not fit: a message, its steps, its notices and its children's results may ` +
    `together take ${maxSize} bytes. Keep large data elsewhere and store its key, or raise \`maxMessageSize\`.`
  );
}
