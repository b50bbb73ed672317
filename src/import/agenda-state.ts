// Reads from a job's document what became of its last run, and whether its library would run it
// again after a restart.
import { show } from '../core/message/show.js';
import { isGiven } from '../core/message/values.js';
import { type AgendaJob, librariesOf } from './agenda-job.js';
import { dateIn, skip } from './entry.js';

/** The default `lockLifetime` of all three libraries. An app's own value is not stored. */
const LOCK_LIFETIME = 10 * 60_000;

const NO_NEXT_RUN = 'failed to calculate nextRunAt due to invalid repeat interval';

/** Returns the time from which a job's library would run it, or `undefined` if it never would. */
export function nextRunOf(job: AgendaJob): Date | undefined {
  const nextRunAt = dateIn(job, 'nextRunAt');
  if (nextRunAt) return isResumedByPulse(job) ? dateIn(job, 'lastRunAt') : nextRunAt;
  // A one-off loses its `nextRunAt` as it starts. If its worker dies, the lock stays, and another
  // worker runs the job when the lock expires, whatever else the document says.
  const lockedAt = dateIn(job, 'lockedAt');
  return lockedAt && new Date(lockedAt.getTime() + LOCK_LIFETIME);
}

/**
 * Whether Pulse's `resumeOnRestart`, which is on by default, would repeat a run that was cut off.
 * Agenda drops such a run, and waits for `nextRunAt`.
 */
function isResumedByPulse(job: AgendaJob): boolean {
  if (librariesOf(job).some((library) => library !== 'Pulse') || !wasCutOff(job)) return false;
  return job.runCount === job.finishedCount || !isGiven(job.lastFinishedAt);
}

function wasCutOff(job: AgendaJob): boolean {
  const ranAt = dateIn(job, 'lastRunAt');
  const finishedAt = dateIn(job, 'lastFinishedAt');
  if (!ranAt) return false;
  if (!finishedAt || finishedAt < ranAt) return true;
  // Recording the end as a failure sets `lastFinishedAt` too, before the handler has run.
  return hasEndAsFailure(job) && finishedAt.getTime() === dateIn(job, 'failedAt')?.getTime();
}

/**
 * Agenda 5 and Pulse record a failure when the last run before an `endDate` begins. If that run
 * fails too, its own reason replaces this one.
 */
export function hasEndAsFailure({ failReason, endDate }: AgendaJob): boolean {
  return failReason === NO_NEXT_RUN && isGiven(endDate);
}

/** Skips a job with no next run if its last run was cut off or has failed. */
export function skipIfLastRunWentWrong(job: AgendaJob): void {
  if (wasCutOff(job)) skip('It is running, or was interrupted, and has no lock or next run left.');
  if (hasFailed(job) && !hasEndAsFailure(job)) skip(`It has failed: ${show(job.failReason)}.`);
}

/**
 * The fields of a failure outlive a retry that succeeds, so only a later start clears the job. A
 * later `lastFinishedAt` does not, since a handler that calls `job.fail()` and returns gets one.
 */
function hasFailed(job: AgendaJob): boolean {
  const failedAt = dateIn(job, 'failedAt');
  if (!failedAt) return Boolean(job.failCount) || isGiven(job.failReason);
  const ranAt = dateIn(job, 'lastRunAt');
  return !ranAt || ranAt <= failedAt;
}
