// Imports the jobs of Agenda 5 and 6, and of Pulse, which is a fork of Agenda 5.
import { optional } from '../core/input/values.js';
import { show } from '../core/message/show.js';
import { isGiven, isPlainObject } from '../core/message/values.js';
import { parseZone } from '../core/schedule/zone.js';
import type { PitstopService } from '../pitstop.service.js';
import type { MessageOptions } from '../producer/types.js';
import { readRepeat } from './agenda-repeat.js';
import { dateIn, type Entry, idOf, skip } from './entry.js';
import {
  checkOptions,
  type ImportOptions,
  type ImportReport,
  type ImportSource,
  isFunction,
  transfer,
} from './transfer.js';

/** A job's document, as Agenda stores it. */
export interface AgendaJob {
  _id: unknown;
  name: string;
  data?: unknown;
  [field: string]: unknown;
}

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
  const dueAt = dateIn(job, 'nextRunAt');
  if (!dueAt) return classifyWithoutNextRun(job, now);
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
  if (!isGiven(job.repeatInterval)) {
    return isGiven(job.repeatAt)
      ? skip('It repeats by `repeatAt`, which is English in the zone of a worker.')
      : {};
  }
  const { skipDays } = job;
  if (Array.isArray(skipDays) ? skipDays.length > 0 : skipDays) {
    skip('It repeats with `skipDays`, which Pitstop lacks.');
  }
  const endDate = dateIn(job, 'endDate');
  // Only Agenda 5 and Pulse write `shouldSaveResult`, so it identifies their jobs.
  if (endDate && isGiven(job.shouldSaveResult)) {
    skip('It repeats with an `endDate`, which Agenda 5 and Pulse ignore or shift.');
  }

  const repeat = readRepeat(job.repeatInterval);
  if (endDate && endDate < dueAt) return {};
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
 * Returns `'finished'` for a job with no `nextRunAt`, or throws the reason to skip it. Agenda
 * clears that field when a one-off job starts, and when it finds no further run for a repeating
 * job.
 */
function classifyWithoutNextRun(job: AgendaJob, now: number): 'finished' {
  const [ranAt, finishedAt, failedAt] = ['lastRunAt', 'lastFinishedAt', 'failedAt'].map((field) =>
    dateIn(job, field)?.getTime(),
  );
  if (ranAt !== undefined && !(finishedAt! >= ranAt)) skip('It is running, or was interrupted.');
  if (isGiven(job.repeatInterval)) {
    if ((dateIn(job, 'endDate')?.getTime() ?? Infinity) <= now) return 'finished';
    // This throws if the interval is the reason why the job has no next run.
    readRepeat(job.repeatInterval);
  }
  if (failedAt !== undefined && failedAt === finishedAt) {
    skip(`It has failed: ${show(job.failReason)}.`);
  }
  return ranAt === undefined ? skip('It has never run, and has no time to.') : 'finished';
}
