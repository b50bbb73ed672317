// Which days a rule allows. A day is a count from 1 January 1970.
import { DAY } from '../zone.js';
import type { Rule } from './rule.js';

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

/** A rule that names no days takes them from its start. */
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
  /** From January of the year 0. */
  month: number;
}

/** The days that pass a rule's filters, whatever its interval. */
export class Days {
  /** Years that begin on the same weekday and lie alike among leap years have the same days. */
  private readonly byKind = new Map<number, Day[]>();

  constructor(private readonly rule: Rule) {}

  *between(from: number, to: number): Generator<Day> {
    for (let year = new Date(from * DAY).getUTCFullYear(); firstDayOf(year) <= to; year++) {
      const first = firstDayOf(year);
      const kind = weekdayOf(first) + 7 * [year - 1, year, year + 1].findIndex(isLeap);
      let own = this.byKind.get(kind);
      if (!own) this.byKind.set(kind, (own = this.inYear(year)));
      for (const { day, month } of own) {
        if (first + day >= from) yield { day: first + day, month: 12 * year + month };
      }
    }
  }

  /** Both count from the beginning of the year. */
  private inYear(year: number): Day[] {
    const { FREQ, BYMONTH, BYMONTHDAY, BYYEARDAY, BYWEEKNO, BYDAY, WKST } = this.rule;
    const wholeYear: Stretch = [firstDayOf(year), firstDayOf(year + 1)];
    const weekYears = [-1, 0, 1, 2].map((step) => firstWeekOf(year + step, WKST));
    const days: Day[] = [];
    for (let month = 0; month < 12; month++) {
      if (BYMONTH && !BYMONTH.includes(month + 1)) continue;
      const wholeMonth: Stretch = [firstDayOf(year, month), firstDayOf(year, month + 1)];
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

type Stretch = [first: number, after: number];

/** Whether `day` is at one of these positions, in steps of `size` days from either end. */
function isAmong(positions: number[] | undefined, day: number, [first, after]: Stretch, size = 1) {
  return (
    !positions ||
    positions.includes(Math.floor((day - first) / size) + 1) ||
    positions.includes(-Math.ceil((after - day) / size))
  );
}

/** Week 1 is the first that has four days in the year, and so holds 4 January. */
function firstWeekOf(year: number, weekStart: number): number {
  const fourth = firstDayOf(year) + 3;
  return fourth - modulo(weekdayOf(fourth) - weekStart, 7);
}
