// Numbers the years, months, weeks or days that a rule counts in.
import { DAY } from '../zone.js';
import { firstDayOf, firstWeekOf } from './days.js';
import type { Rule } from './rule.js';

export interface Periods {
  /** Returns the number of the period that contains a day. */
  of(day: number): number;
  firstDay(period: number): number;
}

const DAYS: Periods = { of: (day) => day, firstDay: (day) => day };

const MONTHS: Periods = {
  of(day) {
    const date = new Date(day * DAY);
    return 12 * date.getUTCFullYear() + date.getUTCMonth();
  },
  firstDay: (month) => firstDayOf(0, month),
};

export const CALENDAR_YEARS: Periods = {
  of: (day) => new Date(day * DAY).getUTCFullYear(),
  firstDay: (year) => firstDayOf(year),
};

/** Returns the periods of a rule's `FREQ`, or days if those are shorter than a day. */
export function periodsOf(rule: Rule): Periods {
  const { FREQ, WKST } = rule;
  if (FREQ === 'YEARLY') return yearsOf(rule);
  if (FREQ === 'MONTHLY') return MONTHS;
  if (FREQ !== 'WEEKLY') return DAYS;
  return { of: (day) => Math.floor((day + 3 - WKST) / 7), firstDay: (week) => 7 * week - 3 + WKST };
}

/**
 * Returns years that hold only whole periods of a rule. If the rule counts weeks, a year begins
 * with its week 1, which may be in December.
 */
export function yearsOf({ FREQ, BYWEEKNO, WKST }: Rule): Periods {
  if (FREQ !== 'WEEKLY' && !BYWEEKNO) return CALENDAR_YEARS;
  const weeks = periodsOf({ FREQ: 'WEEKLY', INTERVAL: 1, WKST });
  return {
    // A week belongs to the year of its fourth day.
    of: (day) => CALENDAR_YEARS.of(weeks.firstDay(weeks.of(day)) + 3),
    firstDay: (year) => firstWeekOf(year, WKST),
  };
}
