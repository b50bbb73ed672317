import { sizeOf } from '../../core/message/bson.js';
import type { MessageRecord } from '../../storage/record.js';

export const MAX_STEPS = 1_000;
export const MAX_NOTICES = 1_000;
export const MAX_CHILDREN = 1_000;

/**
 * Returns the bytes of a record's journal and progress value, which count towards `maxMessageSize`
 * together with its payload.
 */
export function bytesBesidePayload({ journal = [], report }: MessageRecord): number {
  return sizeOf({ journal, report });
}

/** Returns the text of the error for something that would exceed `maxMessageSize`. */
export function tooLargeMessage(subject: string, maxSize: number): string {
  return (
    `${subject} does not fit: a message, its steps, its notices and its children's results may ` +
    `together take ${maxSize} bytes. Keep large data elsewhere and store its key, or raise \`maxMessageSize\`.`
  );
}
