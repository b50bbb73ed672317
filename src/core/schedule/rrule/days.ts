// Computes which days a rule allows. A day is represented as the number of days since 1970-01-01.
import { DAY } from '../zone.js';
import type { Rule } from './rule.js';

/** Monday is 0. */
export function weekdayOf(day: number): number {
  return modulo(day + 3, 7);
}

export function modulo(value: number, by: number): number {
  return ((value % by) + by) % by;
}

export function firstDayOf(year: number, month = 0): number {
  // `Date.UTC` would read the year 50 as 1950.
  return new Date(0).setUTCFullYear(year, month, 1) / DAY;
}

/** If the rule names no days, returns a copy that recurs on the weekday or date of `start`. */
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

export interface Day {
  day: number;
  /** The number of months since January of the year 0. */
  month: number;
}

/** Lists the days that pass a rule's `BY...` filters. It ignores the rule's interval. */
export class AllowedDays {
  /**
   * Caches the days by kind of year. Two years have the same days if they begin on the same
   * weekday, and agree on which of the previous, current and next year is a leap year.
   */
  private readonly byKind = new Map<number, Day[]>();

  constructor(private readonly rule: Rule) {}

  *between(from: number, to: number): Generator<Day> {
    for (let year = new Date(from * DAY).getUTCFullYear(); firstDayOf(year) <= to; year++) {
      const first = firstDayOf(year);
      const kind = weekdayOf(first) + 7 * [year - 1, year, year + 1].findIndex(isLeap);
      let days = this.byKind.get(kind);
      if (!days) {
        days = this.inYear(year);
        this.byKind.set(kind, days);
      }
      for (const { day, month } of days) {
        if (first + day >= from) yield { day: first + day, month: 12 * year + month };
      }
    }
  }

  /**
   * Returns the allowed days of a year, with `day` and `month` counted from the start of that year.
   */
  private inYear(year: number): Day[] {
    const { FREQ, BYMONTH, BYMONTHDAY, BYYEARDAY, BYWEEKNO, BYDAY, WKST } = this.rule;
    const wholeYear: DayRange = [firstDayOf(year), firstDayOf(year + 1)];
    const weekYears = [-1, 0, 1, 2].map((step) => firstWeekOf(year + step, WKST));
    const days: Day[] = [];
    for (let month = 0; month < 12; month++) {
      if (BYMONTH && !BYMONTH.includes(month + 1)) continue;
      const wholeMonth: DayRange = [firstDayOf(year, month), firstDayOf(year, month + 1)];
      const counted = FREQ === 'MONTHLY' || BYMONTH ? wholeMonth : wholeYear;
      for (let day = wholeMonth[0]; day < wholeMonth[1]; day++) {
        const isDay = ({ weekday, nth }: { weekday: number; nth: number }) =>
          weekday === weekdayOf(day) && (nth === 0 || isAmong([nth], day, counted, 7));
        const next = weekYears.findIndex((first) => first > day);
        const passes =
          isAmong(BYMONTHDAY, day, wholeMonth) &&
          isAmong(BYYEARDAY, day, wholeYear) &&
          isAmong(BYWEEKNO, day, [weekYears[next - 1]!, weekYears[next]!], 7) &&
          (BYDAY?.some(isDay) ?? true);
        if (passes) days.push({ day: day - wholeYear[0], month });
      }
    }
    return days;
  }
}

function isLeap(year: number): boolean {
  return year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0);
}

type DayRange = [first: number, after: number];

/** Whether `day` is at one of these positions, in steps of `size` days from either end. */
function isAmong(positions: number[] | undefined, day: number, [first, after]: DayRange, size = 1) {
  return (
    !positions ||
    positions.includes(Math.floor((day - first) / size) + 1) ||
    positions.includes(-Math.ceil((after - day) / size))
  );
}

/** Week 1 is the first week with four days in the year, so it always contains 4 January. */
function firstWeekOf(year: number, weekStart: number): number {
  const fourth = firstDayOf(year) + 3;
  return fourth - modulo(weekdayOf(fourth) - weekStart, 7);
}
