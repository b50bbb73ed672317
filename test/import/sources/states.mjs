// The jobs that `make-states.mjs` has each library run. `prepare` sets a job up, which is otherwise
// due now. `runs` are the handlers of its runs, in order, and `after` follows the last of them.
import { setTimeout as delay } from 'node:timers/promises';

const HOUR = 3_600_000;
const inHours = (hours) => new Date(Date.now() + hours * HOUR);

// Each run takes a moment, so that its start and its end have different times.
const succeed = () => delay(5);
const fail = () => delay(5).then(() => Promise.reject(new Error('Card declined')));
const callFail = (job) => job.fail('Card declined') && delay(5);

/** A run that has not ended when its worker does. `first` is what it does until then. */
const hang = (first = () => {}) => Object.assign((job) => first(job), { hangs: true });

const hourly = (job) => job.repeatEvery('1 hour');

/** The pattern has no time between this run and the end. */
function lastBeforeEnd(job, library) {
  const endDate = inHours(48);
  if (library === 'agenda-6') job.endDate(endDate);
  job.repeatEvery('0 0 29 2 *', { timezone: 'UTC', endDate }).schedule(new Date());
}

export const STATES = {
  overdue: { runs: [] },
  'due later': { prepare: (job) => job.schedule(inHours(1)), runs: [] },
  succeeded: { runs: [succeed] },
  'succeeded, and was saved again': { runs: [succeed], after: (job) => job.save() },
  threw: { runs: [fail] },
  'called fail': { runs: [callFail] },
  'called fail and save': { runs: [(job) => callFail(job).then(() => job.save())] },
  'threw, then succeeded': { runs: [fail, succeed] },
  'succeeded, then called fail': { runs: [succeed, callFail] },
  'waits for a retry': {
    runs: [fail],
    // Agenda 5 has no retries, so an app schedules its own.
    after: (job, library) => library === 'agenda-5' && job.schedule(inHours(1)).save(),
    options: {
      'agenda-6': { backoff: () => HOUR },
      pulse: { attempts: 3, backoff: { type: 'fixed', delay: HOUR } },
    },
  },
  'cut off': { runs: [hang()] },
  'cut off in a retry': { runs: [fail, hang()] },
  'cut off after fail and save': { runs: [hang((job) => callFail(job).then(() => job.save()))] },
  'repeat between runs': { prepare: hourly, runs: [succeed] },
  'repeat that threw': { prepare: hourly, runs: [fail] },
  'repeat cut off': { prepare: hourly, runs: [hang()] },
  'repeat cut off in a later run': { prepare: hourly, runs: [succeed, hang()] },
  'repeat cut off after touch': { prepare: hourly, runs: [succeed, hang((job) => job.touch())] },
  'repeat with its next run cleared': {
    prepare: hourly,
    runs: [(job) => Object.assign(job.attrs, { nextRunAt: null }) && succeed()],
  },
  'repeat that is unreadable': {
    prepare: (job) => job.repeatEvery('5m').schedule(new Date()),
    runs: [succeed],
  },
  'last repeat succeeded': { prepare: lastBeforeEnd, runs: [succeed] },
  'last repeat threw': { prepare: lastBeforeEnd, runs: [fail] },
  'last repeat cut off': { prepare: lastBeforeEnd, runs: [hang()] },
};
