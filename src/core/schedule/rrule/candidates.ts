import { allowedDays, firstDayOf, weekdayOf } from './days.js';
import { type Periods, periodsOf, yearsOf } from './periods.js';
import type { Rule } from './rule.js';
import { indexFrom } from './sorted.js';

/** A day, and its times as seconds since midnight, in order. */
export interface DayTimes {
  day: number;
  seconds: number[];
}

/** The candidates of one year, as parallel lists. Each day is counted from the year's first. */
interface Table {
  days: number[];
  seconds: number[][];
}

/**
 * Finds the days and times that pass a rule's `BY...` parts, whatever its `INTERVAL`. For a rule
 * whose periods are shorter than a day, only the days are meaningful.
 */
export class Candidates {
  private readonly years: Periods;
  /**
   * Caches the tables by kind of year. Two years have the same table if they begin on the same
   * weekday, and agree on which of the previous, current and next year is a leap year.
   */
  private readonly byKind = new Map<number, Table>();
  /** Caches what `BYSETPOS` selects, by the number of days that it selects from. */
  private readonly byDayCount = new Map<number, DayTimes[]>();
  /** The year of the latest search, in which the next search usually begins. */
  private current?: { first: number; after: number; table: Table };

  /** `seconds` are the times of each day. `positions` is the `BYSETPOS` to apply, if any. */
  constructor(
    private readonly rule: Rule,
    private readonly seconds: number[],
    private readonly positions: number[] | undefined,
  ) {
    this.years = yearsOf(rule);
  }

  /** Returns the first candidate from the day `from` to the day `to`, if there is one. */
  first(from: number, to: number): DayTimes | undefined {
    while (from <= to) {
      const { first, after, table } = this.yearWith(from);
      const index = indexFrom(table.days, from - first);
      if (index < table.days.length) {
        const day = first + table.days[index]!;
        return day <= to ? { day, seconds: table.seconds[index]! } : undefined;
      }
      from = after;
    }
    return undefined;
  }

  private yearWith(day: number) {
    if (this.current && day >= this.current.first && day < this.current.after) return this.current;
    const year = this.years.of(day);
    const first = this.years.firstDay(year);
    const after = this.years.firstDay(year + 1);
    const kind = weekdayOf(firstDayOf(year)) + 7 * [year - 1, year, year + 1].findIndex(isLeap);
    const table = this.byKind.get(kind) ?? this.tableOf(year, first, after);
    this.byKind.set(kind, table);
    this.current = { first, after, table };
    return this.current;
  }

  private tableOf(year: number, first: number, after: number): Table {
    const allowed = allowedDays(this.rule, year, [first, after]);
    if (!this.positions) {
      return { days: allowed.map((day) => day - first), seconds: allowed.map(() => this.seconds) };
    }
    const periods = periodsOf(this.rule);
    const table: Table = { days: [], seconds: [] };
    for (let begin = 0; begin < allowed.length;) {
      const end = indexFrom(allowed, periods.firstDay(periods.of(allowed[begin]!) + 1));
      for (const { day, seconds } of this.selectedFrom(end - begin)) {
        table.days.push(allowed[begin + day]! - first);
        table.seconds.push(seconds);
      }
      begin = end;
    }
    return table;
  }

  /** Returns what `BYSETPOS` selects from `count` days. Each `day` is an index into those days. */
  private selectedFrom(count: number): DayTimes[] {
    let selected = this.byDayCount.get(count);
    if (selected) return selected;
    selected = [];
    const perDay = this.seconds.length;
    for (const index of indexesAt(this.positions!, count * perDay)) {
      const day = Math.floor(index / perDay);
      if (selected.at(-1)?.day !== day) selected.push({ day, seconds: [] });
      selected.at(-1)!.seconds.push(this.seconds[index % perDay]!);
    }
    this.byDayCount.set(count, selected);
    return selected;
  }
}

/** Returns the sorted indexes that the `positions` of `BYSETPOS` select from `count` items. */
export function indexesAt(positions: number[], count: number): number[] {
  const indexes = positions.map((position) => (position > 0 ? position - 1 : count + position));
  return [...new Set(indexes)].filter((n) => n >= 0 && n < count).sort((a, b) => a - b);
}

function isLeap(year: number): boolean {
  return year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0);
}
