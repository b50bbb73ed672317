// Computes which days a rule allows. A day is represented as the number of days since 1970-01-01.
import { DAY } from '../zone.js';
import type { Rule } from './rule.js';

export type DayRange = [first: number, after: number];

/** Monday is 0. */
export function weekdayOf(day: number): number {
  return modulo(day + 3, 7);
}

export function modulo(value: number, by: number): number {
  // `%` is slow for numbers beyond 32 bits, such as times.
  return value - Math.floor(value / by) * by;
}

export function firstDayOf(year: number, month = 0): number {
  // `Date.UTC` would read the year 50 as 1950.
  return new Date(0).setUTCFullYear(year, month, 1) / DAY;
}

/** Week 1 is the first week with four days in the year, so it always contains 4 January. */
export function firstWeekOf(year: number, weekStart: number): number {
  const fourth = firstDayOf(year) + 3;
  return fourth - modulo(weekdayOf(fourth) - weekStart, 7);
}

/**
 * If the rule names no days, returns a copy that recurs on the weekday or date of `start`.
 * `BYWEEKNO` alone names every day of its weeks here, because 0.2.0 stored it with that meaning. A
 * new rule gets its weekday before it is stored.
 */
export function withDaysOf(rule: Rule, start: number): Rule {
  if (rule.BYWEEKNO ?? rule.BYYEARDAY ?? rule.BYMONTHDAY ?? rule.BYDAY) return rule;
  const date = new Date(start * DAY);
  const BYMONTHDAY = [date.getUTCDate()];
  switch (rule.FREQ) {
    case 'YEARLY':
      return { ...rule, BYMONTHDAY, BYMONTH: rule.BYMONTH ?? [date.getUTCMonth() + 1] };
    case 'MONTHLY':
      return { ...rule, BYMONTHDAY };
    case 'WEEKLY':
      return { ...rule, BYDAY: [{ weekday: weekdayOf(start), nth: 0 }] };
    default:
      return rule;
  }
}

/**
 * Lists the days that pass a rule's `BY...` filters. `range` is the `year` as `yearsOf` counts it,
 * so it may reach a few days into the calendar years on either side.
 */
export function allowedDays(rule: Rule, year: number, range: DayRange): number[] {
  const { FREQ, BYMONTH, BYDAY } = rule;
  const [monthDays, yearDays, weeks] = [rule.BYMONTHDAY, rule.BYYEARDAY, rule.BYWEEKNO].map(
    (positions) => positions && new Set(positions),
  );
  const nthByWeekday = Array.from({ length: 7 }, () => new Set<number>());
  for (const { weekday, nth } of BYDAY ?? []) nthByWeekday[weekday]!.add(nth);

  const days: number[] = [];
  for (let month = -1; month <= 12; month++) {
    if (BYMONTH && !BYMONTH.includes(modulo(month, 12) + 1)) continue;
    const ownYear = year + Math.floor(month / 12);
    const wholeYear: DayRange = [firstDayOf(ownYear), firstDayOf(ownYear + 1)];
    const wholeMonth: DayRange = [firstDayOf(year, month), firstDayOf(year, month + 1)];
    const counted = FREQ === 'MONTHLY' || BYMONTH ? wholeMonth : wholeYear;
    const after = Math.min(wholeMonth[1], range[1]);
    for (let day = Math.max(wholeMonth[0], range[0]); day < after; day++) {
      const nths = nthByWeekday[weekdayOf(day)]!;
      const passes =
        isAmong(monthDays, day, wholeMonth) &&
        isAmong(yearDays, day, wholeYear) &&
        isAmong(weeks, day, range, 7) &&
        (!BYDAY || nths.has(0) || isAmong(nths, day, counted, 7));
      if (passes) days.push(day);
    }
  }
  return days;
}

/** Whether `day` is at one of these positions, in steps of `size` days from either end. */
export function isAmong(
  positions: Set<number> | undefined,
  day: number,
  range: DayRange,
  size = 1,
) {
  return (
    !positions ||
    positions.has(Math.floor((day - range[0]) / size) + 1) ||
    positions.has(-Math.ceil((range[1] - day) / size))
  );
}
