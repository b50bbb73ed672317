// Parses a job's `repeatInterval`. It accepts only the values that mean the same to the job's
// library and to Pitstop, and skips the job otherwise.
import humanInterval from 'human-interval';
import { show } from '../core/message/show.js';
import { toPitstopCron, UNREADABLE, whyNotImportable } from './agenda-cron.js';
import type { Library } from './agenda-job.js';
import { skip } from './entry.js';

const CRON_FIELD =
  /^(?:[\d*?,/#lh()-]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|sun|mon|tue|wed|thu|fri|sat)+$/i;

/** Returns an interval in milliseconds, or a cron pattern. */
export function readRepeat(interval: unknown, libraries: Library[]): number | string {
  const refuse = (cause: string) => skip(`Its interval ${show(interval)} ${cause}.`);
  const inMilliseconds = (length = NaN) => (length >= 1 ? Math.trunc(length) : refuse(UNREADABLE));
  if (typeof interval !== 'string' && typeof interval !== 'number') return refuse(UNREADABLE);
  if (interval === '@daily') return interval;
  const text = String(interval).trim();
  if (text.startsWith('@')) refuse('means one thing in Agenda 5 and another in Agenda 6');

  // Agenda 5 and Pulse read a number up to 7 as a cron pattern that has only a weekday.
  if (Number(text) > 7) {
    if (typeof interval === 'string' && !libraries.includes('Agenda 6')) {
      refuse('is a number in quotes, which is an invalid repeat interval to Agenda 5 and Pulse');
    }
    return inMilliseconds(Number(text));
  }
  const fields = text.split(/\s+/);
  if (fields.every((field) => CRON_FIELD.test(field))) {
    const cause = whyNotImportable(fields, libraries);
    return cause ? refuse(cause) : toPitstopCron(fields);
  }
  // Agenda parses intervals with this same library, which counts a month as 30 days.
  return inMilliseconds(humanInterval(text));
}
