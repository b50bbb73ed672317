import { Temporal } from '@js-temporal/polyfill';
import fc from 'fast-check';
import { occurrenceAfter, occurrences } from '../../../src/core/schedule/occurrences.js';
import { GRACE } from '../../../src/core/schedule/schedule.js';
import { resolveTiming } from '../../../src/core/schedule/timing.js';
import { at, DAY, HOUR, MINUTE } from './support.js';

// Temporal is the reference: it shares no code with what is tested.
const zoned = (time: number, zone: string) =>
  Temporal.Instant.fromEpochMilliseconds(time).toZonedDateTimeISO(zone);

const CHANGES = [
  'America/New_York',
  'America/Nuuk',
  'America/Santiago',
  'Antarctica/Troll',
  'Australia/Lord_Howe',
  'Europe/Dublin',
  'Pacific/Chatham',
].flatMap((timeZone) => {
  const first = zoned(at('2027-01-01'), timeZone).getTimeZoneTransition('next')!;
  const changes = [first, first.getTimeZoneTransition('next')!];
  return changes.map((change) => ({ timeZone, change: change.epochMilliseconds }));
});

const changes = fc.constantFrom(...CHANGES);
const jitter = fc.integer({ min: -3 * HOUR, max: 3 * HOUR });
const parts = fc
  .record({ months: fc.nat(2), days: fc.nat(2), minutes: fc.constantFrom(0, 0, 0, 45) })
  .filter(({ months, days, minutes }) => months + days + minutes > 0);

const TIMEOUT = 60_000;

it(
  'puts the nth occurrence of `every` at start plus n intervals, as Temporal does',
  () => {
    const property = fc.property(changes, jitter, parts, ({ timeZone, change }, offset, every) => {
      const start = zoned(change + offset, timeZone).subtract(every);
      const times = (n: number) => ({
        months: n * every.months,
        days: n * every.days,
        minutes: n * every.minutes,
      });
      const expected = [0, 1, 2, 3, 4].map((n) => start.add(times(n)).epochMilliseconds);
      const { dueAt, schedule } = resolveTiming({ every, start, timeZone }, 0);
      expect(occurrences(schedule, dueAt!, 5)).toEqual(expected);

      const far = start.add(times(1000)).epochMilliseconds;
      expect(occurrenceAfter(schedule!, far - 1)).toBe(far);
    });
    fc.assert(property, { seed: 3, numRuns: 150 });
  },
  TIMEOUT,
);

describe.each(CHANGES)('around the change at $change in $timeZone', ({ timeZone, change }) => {
  const STEP = 15 * MINUTE;
  const [before, after] = [change - 1, change].map((t) => zoned(t, timeZone).offsetNanoseconds);
  const wallAt = (time: number) => time + (time < change ? before! : after!) / 1e6;

  /** Watches the wall clock, a quarter of an hour at a time. */
  function watch(minutes: number[], hours: readonly number[], from: number, to: number) {
    const matches = (wall: number) =>
      minutes.includes((wall / MINUTE) % 60) && hours.includes(Math.floor(wall / HOUR) % 24);
    const runs: number[] = [];
    for (let time = from, reached = wallAt(from) - STEP; time < to; time += STEP) {
      let due = false;
      while (reached < wallAt(time)) due = matches((reached += STEP)) || due;
      if (hours.length === 24 ? matches(wallAt(time)) : due) runs.push(time);
    }
    return runs;
  }

  it(
    'runs a cron pattern at the times found by stepping through the wall clock',
    () => {
      const minutes = fc.subarray([0, 15, 30, 45], { minLength: 1 });
      const hours = fc.oneof(
        fc.subarray([0, 1, 2, 3, 4, 22, 23], { minLength: 1 }),
        fc.constant([...Array(24).keys()]),
      );
      const property = fc.property(minutes, hours, jitter, (minute, hour, offset) => {
        const [start, end] = [change - DAY, change + DAY];
        const cron = `${minute.join()} ${hour.join()} * * *`;
        const expected = watch(minute, hour, start, end);
        const { dueAt, schedule } = resolveTiming({ cron, timeZone, start, end }, start);
        expect(occurrences(schedule, dueAt!, 500)).toEqual(expected);

        const time = change + offset;
        expect(occurrenceAfter(schedule!, time)).toBe(expected.find((run) => run > time) ?? null);
      });
      fc.assert(property, { seed: 4, numRuns: 15 });
    },
    TIMEOUT,
  );
});

const rules = fc.oneof(
  parts.map((every) => ({ every })),
  fc.integer({ min: 1, max: 2 * DAY }).map((every) => ({ every })),
  fc
    .constantFrom('* * * * * *', '*/7 * * * *', '30 1,2 * * *', '0 0 L * *', '0 * * * 0')
    .map((cron) => ({ cron })),
);

it(
  'gives the same next occurrence from any time between two, in any order of asking',
  () => {
    const asks = fc.array(fc.tuple(fc.nat(4), fc.nat(1000)), { minLength: 5 });
    const property = fc.property(changes, jitter, rules, asks, (place, offset, rule, asked) => {
      const now = place.change + offset;
      const { dueAt, schedule } = resolveTiming({ ...rule, timeZone: place.timeZone }, now);
      const grid = [now, ...occurrences(schedule, dueAt!, 5)];
      for (const [index, share] of asked) {
        const [from, to] = [grid[index]!, grid[index + 1]!];
        expect(to).toBeGreaterThan(from);
        const time = from + Math.floor(((to - from - 1) * share) / 1000);
        expect(occurrenceAfter(schedule!, time)).toBe(to);
      }
    });
    fc.assert(property, { seed: 5, numRuns: 200 });
  },
  TIMEOUT,
);

it(
  'replays nothing from a past start, and stays on its grid',
  () => {
    const ages = fc.integer({ min: 0, max: 3000 * DAY });
    const property = fc.property(changes, rules, ages, ({ timeZone, change: now }, rule, age) => {
      const options = { ...rule, timeZone, start: now - age };
      const dueAt = resolveTiming(options, now).dueAt!;
      expect(dueAt).toBeGreaterThanOrEqual(now - GRACE);
      const storedAtStart = resolveTiming(options, now - age).schedule!;
      expect(occurrenceAfter(storedAtStart, dueAt - 1)).toBe(dueAt);
    });
    fc.assert(property, { seed: 6 });
  },
  TIMEOUT,
);
