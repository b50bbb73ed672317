// Generates cron patterns, and checks that each one which the importer accepts runs at the same
// times in Pitstop as in the library that wrote the job. It exits with 1 if any does not.
//   npm run build && node test/import/sources/compare-cron.mjs [COUNT] [SEED]
import pulse from '@pulsecron/pulse';
import { Job } from 'agenda';
import agenda5 from 'agenda-5';
import fc from 'fast-check';
import { occurrenceAfter } from '../../../dist/esm/core/schedule/occurrences.js';
import { resolveTiming } from '../../../dist/esm/core/schedule/timing.js';
import { readRepeat } from '../../../dist/esm/import/agenda-repeat.js';

// The libraries are far quicker in the process's own zone than in a named one.
process.env.TZ = 'UTC';

const [count = 1_000, seed = 1] = process.argv.slice(2).map(Number);
const DAY = 86_400_000;
const Agenda5Job = new agenda5.Agenda().create('job').constructor;
const JOBS = {
  'Agenda 5': (attrs) => new Agenda5Job(attrs),
  'Agenda 6': (attrs) => new Job({}, attrs),
  Pulse: (attrs) => new pulse.Job(attrs),
};

const often = (weight, arbitrary) => ({ weight, arbitrary });
const pick = fc.constantFrom;
const joined = (separator, ...parts) => fc.tuple(...parts).map((texts) => texts.join(separator));

function field(first, last, names, oddities) {
  const number = fc.oneof(fc.integer({ min: first, max: last }), pick(first, last - 1, last));
  const spell = (value) => {
    const name = names[(value - first) % names.length] ?? value;
    return pick(value, value, value, `0${value}`, name, String(name).toUpperCase());
  };
  const value = number.chain(spell);
  const range = fc
    .tuple(number, number)
    .chain(([a, b]) => joined('-', spell(Math.min(a, b)), spell(Math.max(a, b))));
  const step = fc.oneof(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 0, max: last + 2 }));
  const item = fc.oneof(
    often(4, value),
    often(4, range),
    often(3, joined('/', fc.oneof(pick('*', '*', '?'), value, range), step)),
    often(3, pick('*', '?', ...oddities)),
    often(1, joined('-', value, value)),
  );
  const list = fc.array(item, { minLength: 2, maxLength: 4 }).map((items) => items.join(','));
  return fc.oneof(often(3, item.map(String)), often(1, list));
}

const words = (text) => text.split(' ');
const minute = field(0, 59, [], ['H', '60']);
const hour = field(0, 23, [], ['24']);
const day = field(1, 31, [], words('L L L l LW 15W L-2 5L 1-28 1-29 1-30 1-31 2-30 2-31 30 31'));
const month = field(1, 12, words('jan feb mar apr may jun jul aug sep oct nov dec'), ['2', 'june']);
const weekday = field(
  0,
  7,
  words('sun mon tue wed thu fri sat'),
  words('1#1 0#2 7#3 fri#4 2#5 1-5#2 5#L 5L 0L 7L friL SUNL 5l L +1 0-6 1-7 5-7 1-4'),
);
const orAny = (arbitrary, weight = 1) => fc.oneof(often(weight, pick('*')), often(2, arbitrary));
const pattern = fc.oneof(
  often(6, joined(' ', pick('0 0'), orAny(day), orAny(month, 6), orAny(weekday))),
  often(1, joined(' ', orAny(minute), orAny(hour), pick('* * *', '1 * 1'))),
  often(1, joined(' ', minute, orAny(minute), orAny(hour), pick('* * *', '? * 1-5'))),
);

/**
 * The times after which the next runs are compared. They lie around the end of each month, in
 * several years, since that is where the day and the weekday can combine in unusual ways.
 */
const STARTS = Array.from({ length: 26 }, (_, n) => Date.UTC(2040, n * 13 + 1) - 2 * DAY - 1_000);

function runsOf(cron, nextAfter) {
  // From just before midnight, the libraries need not step through each second of the day.
  const skipped = cron.startsWith('0 0 ') && words(cron).length === 5 ? DAY - 1_000 : 0;
  return STARTS.flatMap((start) => {
    const runs = [nextAfter(start)];
    while (runs.length < 4 && runs.at(-1)) runs.push(nextAfter(runs.at(-1) + skipped));
    return runs;
  });
}

function libraryRuns(library, repeatInterval) {
  return runsOf(repeatInterval, (time) => {
    const lastRunAt = new Date(time);
    const job = JOBS[library]({ name: 'job', repeatInterval, lastRunAt, nextRunAt: lastRunAt });
    return job.computeNextRunAt().attrs.nextRunAt?.getTime() ?? null;
  });
}

/** Returns `undefined` if the importer skips the pattern. */
function importedRuns(library, text) {
  let schedule;
  try {
    const repeat = readRepeat(text, [library]);
    ({ schedule } = resolveTiming({ cron: repeat, timeZone: 'UTC' }, 0));
  } catch (error) {
    if (error.name === 'PitstopValidationError') return undefined;
    throw error;
  }
  return runsOf(text, (time) => occurrenceAfter(schedule, time));
}

const patterns = new Set(fc.sample(pattern, { numRuns: count, seed, unbiased: true }));
for (const library of Object.keys(JOBS)) {
  const tally = { same: 0, different: 0, skipped: 0 };
  for (const text of patterns) {
    const ours = importedRuns(library, text);
    const theirs = ours && libraryRuns(library, text);
    const index = ours?.findIndex((time, n) => time !== theirs[n]);
    if (!ours) tally.skipped++;
    else if (index < 0) tally.same++;
    else {
      tally.different++;
      const [here, there] = [ours, theirs].map((runs) => runs[index] && new Date(runs[index]));
      console.log(library, `"${text}" runs at`, there, 'and in Pitstop at', here);
      process.exitCode = 1;
    }
  }
  console.log(library, tally);
}
