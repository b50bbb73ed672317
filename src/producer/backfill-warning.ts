import { isDeclared } from '../core/message/declared-id.js';
import { show } from '../core/message/show.js';
import type { MessageRecord } from '../storage/record.js';
import type { WriteResult } from './end-schedule.js';

/** Whether a write has begun a schedule, and did not keep, edit or end one that was stored. */
export function beganSchedule({ schedule }: MessageRecord, written: WriteResult): boolean {
  if (written.action === 'ended') return !written.hadSchedule;
  const isWritten = written.action === 'insert' || written.action === 'replace';
  return isWritten && schedule?.editedAt === undefined;
}

/** The text names the topic and not the id, so that many schedules of one kind warn only once. */
export function leftOutWarning(record: MessageRecord): string {
  const remedy = isDeclared(record)
    ? 'To deliver them, store the schedule yourself with `backfill: true`.'
    : 'Add `backfill: true` to deliver them, or `backfill: false` if this is what you want.';
  return (
    `A new schedule of the topic ${show(record.topic)} has \`missed: 'all'\` and a \`start\` in ` +
    `the past. Its occurrences before now have been left out. ${remedy}`
  );
}
