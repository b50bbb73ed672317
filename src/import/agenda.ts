// Imports the jobs of Agenda 5 and 6, and of Pulse, which is a fork of Agenda 5.
import { optional } from '../core/input/values.js';
import { isGiven, isPlainObject } from '../core/message/values.js';
import { occurrenceAfter } from '../core/schedule/occurrences.js';
import { resolveTiming } from '../core/schedule/timing.js';
import { parseZone } from '../core/schedule/zone.js';
import type { PitstopService } from '../pitstop.service.js';
import type { MessageOptions } from '../producer/types.js';
import { type AgendaJob, isFromAgenda5OrPulse, librariesOf } from './agenda-job.js';
import { readRepeat } from './agenda-repeat.js';
import { hasEndAsFailure, nextRunOf, skipIfLastRunWentWrong } from './agenda-state.js';
import { dateIn, type Entry, idOf, skip } from './entry.js';
import {
  checkOptions,
  type ImportOptions,
  type ImportReport,
  type ImportSource,
  isFunction,
  transfer,
} from './transfer.js';

export interface AgendaImportOptions extends ImportOptions {
  /**
   * The time zone that Agenda's workers ran in. It is used for cron jobs that name no zone.
   * Default: such jobs are skipped.
   */
  timeZone?: string;
  /** Builds a job's payload. If it throws, the job is skipped. Default: the job's `data`. */
  message?: (job: AgendaJob) => object | Promise<object>;
}

/**
 * Imports each job that has yet to run, or that repeats. The message gets the id `agenda:<_id>`,
 * and the job's name as its topic.
 */
export async function importAgenda(
  pitstop: PitstopService,
  jobs: ImportSource,
  options: AgendaImportOptions = {},
): Promise<ImportReport> {
  checkOptions(options, ['timeZone', 'message']);
  optional(options.message, (value) => isFunction(value, 'message'));
  const parsed = { ...options, timeZone: optional(options.timeZone, parseZone) };
  return transfer(pitstop, jobs, (job, now) => toEntry(job as AgendaJob, parsed, now), options);
}

async function toEntry(
  job: AgendaJob,
  { timeZone, message }: AgendaImportOptions,
  now: number,
): Promise<Entry | 'finished'> {
  const dueAt = nextRunOf(job);
  if (!dueAt) return finishedOrSkip(job, timeZone, now);
  const options: MessageOptions = {
    id: `agenda:${idOf(job)}`,
    topic: job.name,
    ...timingOf(job, dueAt, timeZone),
  };
  if (Number(job.priority)) options.priority = Number(job.priority) > 0 ? 'high' : 'low';
  return {
    message: message ? await message(job) : dataOf(job),
    options,
    dueAt,
    paused: job.disabled === true,
  };
}

function dataOf({ data }: AgendaJob): object {
  if (!isGiven(data)) return {};
  return isPlainObject(data)
    ? data
    : skip('Its `data` is not an object. Give the `message` option, to make one of it.');
}

function timingOf(job: AgendaJob, dueAt: Date, workerZone: string | undefined): MessageOptions {
  // The libraries take an empty `repeatInterval` or `repeatAt` for none.
  if (!job.repeatInterval) {
    return job.repeatAt
      ? skip('It repeats by `repeatAt`, which is English in the zone of a worker.')
      : {};
  }
  const { skipDays } = job;
  if (Array.isArray(skipDays) ? skipDays.length > 0 : skipDays) {
    skip('It repeats with `skipDays`, which Pitstop lacks.');
  }
  const endDate = dateIn(job, 'endDate');
  if (endDate && isFromAgenda5OrPulse(job)) {
    skip('It repeats with an `endDate`, which Agenda 5 and Pulse ignore or shift.');
  }

  const libraries = librariesOf(job);
  const repeat = readRepeat(job.repeatInterval, libraries);
  if (endDate && endDate < dueAt) return {};
  // Agenda 5 and Pulse ignore a `startDate` on an interval, and store it as the app gave it.
  const obeysStartDate = typeof repeat === 'string' || libraries.includes('Agenda 6');
  if (obeysStartDate && job.startDate && new Date(job.startDate as Date | number) > dueAt) {
    skip('Its next run is before its `startDate`, and the run after that would wait for the date.');
  }
  // Agenda's `endDate` is inclusive, whereas Pitstop's `end` is exclusive.
  const end = endDate ? new Date(endDate.getTime() + 1) : null;
  if (typeof repeat === 'number') return { every: repeat, start: dueAt, end };
  const timeZone = (job.repeatTimezone as string | null) || workerZone;
  if (timeZone) return { cron: repeat, timeZone, end };
  return skip(
    "Its cron pattern is in the zone of Agenda's workers, which is not stored. Give that time zone.",
  );
}

/**
 * Returns `'finished'` for a job with no next run, if its document proves that it has done all that
 * it was given to do. Otherwise it throws the reason to skip the job.
 */
function finishedOrSkip(job: AgendaJob, workerZone: string | undefined, now: number): 'finished' {
  const repeats = Boolean(job.repeatInterval) || Boolean(job.repeatAt);
  const endDate = repeats ? dateIn(job, 'endDate') : undefined;
  // This throws if the interval is the reason why the job has no next run. Agenda 5 and Pulse
  // record the same failure for an unreadable interval as for an end.
  if (job.repeatInterval && (!endDate || hasEndAsFailure(job))) {
    readRepeat(job.repeatInterval, librariesOf(job));
  }
  skipIfLastRunWentWrong(job);
  // Agenda 5 and Pulse can ignore an `endDate`, so it proves an end only if they recorded one.
  const obeyedEnd = !isFromAgenda5OrPulse(job) || hasEndAsFailure(job);
  if (obeyedEnd && endDate && endDate.getTime() <= now) return 'finished';

  const ranAt = dateIn(job, 'lastRunAt');
  if (!ranAt) skip('It has never run, as far as its document shows, and has no time to.');
  if (repeats && hasRunAfter(ranAt, timingOf(job, ranAt, workerZone))) {
    skip('It repeats and has not reached an end, but it has no next run.');
  }
  return 'finished';
}

function hasRunAfter(ranAt: Date, timing: MessageOptions): boolean {
  const { schedule } = resolveTiming(timing, ranAt.getTime());
  return schedule !== null && occurrenceAfter(schedule, ranAt.getTime()) !== null;
}
