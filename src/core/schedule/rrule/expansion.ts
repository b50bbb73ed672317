import { DAY } from '../zone.js';
import { Candidates, type DayTimes, indexesAt } from './candidates.js';
import { type DayRange, isAmong, modulo, withDaysOf } from './days.js';
import { CALENDAR_YEARS, type Periods, periodsOf } from './periods.js';
import type { Rule } from './rule.js';
import { indexFrom } from './sorted.js';

/**
 * 400 years, in days. The calendar then repeats, so a rule with no occurrence in that time is
 * treated as ended.
 */
export const LOOK_AHEAD = 146_097;
/**
 * A rule is also treated as ended if its `INTERVAL` skips this many allowed days in a row, which is
 * at least 54 years.
 */
const MAX_SKIPPED_DAYS = 20_000;
const SECONDS_IN: Partial<Record<Rule['FREQ'], number>> = {
  HOURLY: 3600,
  MINUTELY: 60,
  SECONDLY: 1,
};

/**
 * Computes a rule's occurrences in wall time. A "period" is one unit of the rule's `FREQ`.
 *
 * Libraries iterate from the rule's start, and never return for a rule with no occurrence. This
 * class jumps to the requested time. From there it jumps in turn to the next day that the `BY...`
 * parts allow and to the next that `INTERVAL` selects, until both agree.
 */
export class Expansion {
  private readonly candidates: Candidates;
  private readonly periods: Periods;
  /** The length of a period in seconds, capped at one day. */
  private readonly unit: number;
  /** The number of the period from which `INTERVAL` counts. */
  private readonly origin: number;
  /** The occurrences within one `unit`, as seconds from its start. */
  private readonly offsets: number[];
  /** The `BY...` parts that limit the periods of a day, each with the seconds in its unit. */
  private readonly limits: { size: number; allowed: Set<number> }[] = [];
  private readonly byPhase = new Map<number, number[]>();
  /** The wall time of the last occurrence that `COUNT` allows, once that has been needed. */
  private last?: number;

  constructor(
    private readonly rule: Rule,
    private readonly start: number,
  ) {
    const startDay = Math.floor(start / DAY);
    this.unit = SECONDS_IN[rule.FREQ] ?? 86_400;
    this.periods = periodsOf(rule);
    this.origin = this.isWithinDay ? Math.floor(start / 1000 / this.unit) : this.periodOfStart();

    let offsets = [0];
    for (const [given, size] of [
      [rule.BYHOUR, 3600],
      [rule.BYMINUTE, 60],
      [rule.BYSECOND, 1],
    ] as const) {
      if (size < this.unit) {
        const values = given ?? [Math.floor(modulo(start, DAY) / 1000 / size) % 60];
        offsets = sums(offsets, values, size);
      } else if (given) {
        this.limits.push({ size, allowed: new Set(given) });
      }
    }
    // `BYSETPOS` selects within a period, so only a period of a day or more involves the days.
    const ownPositions = this.isWithinDay ? rule.BYSETPOS : undefined;
    this.offsets = ownPositions
      ? indexesAt(ownPositions, offsets.length).map((index) => offsets[index]!)
      : offsets;
    const positions = this.isWithinDay ? undefined : rule.BYSETPOS;
    this.candidates = new Candidates(withDaysOf(rule, startDay), this.offsets, positions);
  }

  /** Returns the first occurrence after `wall`, or `Infinity`. */
  after(wall: number): number {
    if (wall >= this.lastUpTo(wall)) return Infinity;
    const next = this.firstFrom(Math.max(wall + 1, this.start));
    return next < Infinity && next <= this.lastUpTo(next) ? next : Infinity;
  }

  /** Returns the occurrences from `from` to `to`, which must be wall times of one day. */
  between(from: number, to: number): number[] {
    const midnight = from - modulo(from, DAY);
    const seconds = this.allSecondsOn(midnight / DAY);
    const indexOf = (wall: number) => indexFrom(seconds, (wall - midnight) / 1000);
    return seconds
      .slice(indexOf(Math.max(from, this.start)), indexOf(Math.min(to, this.lastUpTo(to)) + 1))
      .map((second) => midnight + second * 1000);
  }

  /** Returns the first occurrence from a wall time on, ignoring `COUNT`. */
  private firstFrom(from: number): number {
    const day = Math.floor(from / DAY);
    const today = this.allSecondsOn(day);
    const second = today[indexFrom(today, (from - day * DAY) / 1000)];
    if (second !== undefined) return day * DAY + second * 1000;
    const next = this.firstDay(day + 1, day + LOOK_AHEAD);
    return next ? next.day * DAY + next.seconds[0]! * 1000 : Infinity;
  }

  /** Returns the times of a day as seconds since midnight, ignoring the start and `COUNT`. */
  private allSecondsOn(day: number): number[] {
    return this.firstDay(day, day)?.seconds ?? [];
  }

  private get isWithinDay(): boolean {
    return this.unit < 86_400;
  }

  /**
   * Around New Year, a day's week may belong to the other year. That year counts only if the rule
   * names the week, as a start on 1 January with `BYWEEKNO=20` means the year that has just begun.
   */
  private periodOfStart(): number {
    const { periods, rule } = this;
    const day = Math.floor(this.start / DAY);
    const period = periods.of(day);
    if (!rule.BYWEEKNO) return period;
    const weeks: DayRange = [periods.firstDay(period), periods.firstDay(period + 1)];
    return isAmong(new Set(rule.BYWEEKNO), day, weeks, 7) ? period : CALENDAR_YEARS.of(day);
  }

  /**
   * Returns the wall time of the last occurrence that `COUNT` allows. Counting is slow, so it
   * returns `Infinity` while the rule cannot have reached its `COUNT` by the day of `wall`.
   */
  private lastUpTo(wall: number): number {
    const { COUNT = Infinity, INTERVAL, BYSETPOS } = this.rule;
    const periodsPerDay = Math.ceil(86_400 / this.unit / INTERVAL);
    const mostPerDay = periodsPerDay * Math.min(this.offsets.length, BYSETPOS?.length ?? Infinity);
    const days = Math.floor(wall / DAY) - Math.floor(this.start / DAY) + 1;
    if (days * mostPerDay < COUNT) return Infinity;
    if (this.last === undefined) {
      this.last = this.nth(COUNT);
      // Counting may have cached every phase, and few of them are needed again.
      this.byPhase.clear();
    }
    return this.last;
  }

  /** Returns the wall time of an occurrence by its number, or `Infinity` if it is too far away. */
  private nth(count: number): number {
    const first = Math.floor(this.start / DAY);
    const last = first + LOOK_AHEAD;
    // The times of the first day that come before the start do not count.
    let left = count + indexFrom(this.allSecondsOn(first), modulo(this.start, DAY) / 1000);
    for (let next = this.firstDay(first, last); next; next = this.firstDay(next.day + 1, last)) {
      if (left <= next.seconds.length) return next.day * DAY + next.seconds[left - 1]! * 1000;
      left -= next.seconds.length;
    }
    return Infinity;
  }

  /** Returns the first day from `from` to `to` that has an occurrence. */
  private firstDay(from: number, to: number): DayTimes | undefined {
    for (let skipped = 0; skipped <= MAX_SKIPPED_DAYS; skipped++) {
      const candidate = this.candidates.first(from, to);
      if (!candidate) return undefined;
      const { day } = candidate;
      from = this.selectedDayFrom(day);
      if (from !== day) continue;
      if (!this.isWithinDay) return candidate;
      const seconds = this.secondsInPhase(this.phaseOf(day));
      if (seconds.length > 0) return { day, seconds };
      from++;
    }
    return undefined;
  }

  /**
   * Returns the first day from `day` on with a period that `INTERVAL` selects. That is `NaN` if it
   * lies beyond the range of a `Date`, which ends a search too.
   */
  private selectedDayFrom(day: number): number {
    const { INTERVAL } = this.rule;
    if (INTERVAL === 1) return day;
    if (this.isWithinDay) return day + Math.floor((this.phaseOf(day) * this.unit) / 86_400);
    const period = this.periods.of(day);
    const ahead = modulo(this.origin - period, INTERVAL);
    return ahead === 0 ? day : this.periods.firstDay(period + ahead);
  }

  /**
   * If periods are shorter than a day, a day's times depend only on its phase. That is the number
   * of periods from its midnight to the first that `INTERVAL` selects.
   */
  private phaseOf(day: number): number {
    return modulo(this.origin - day * (86_400 / this.unit), this.rule.INTERVAL);
  }

  private secondsInPhase(phase: number): number[] {
    const cached = this.byPhase.get(phase);
    if (cached) return cached;
    const { rule, unit, offsets } = this;
    const seconds: number[] = [];
    for (let at = phase * unit; at < 86_400; at += rule.INTERVAL * unit) {
      if (this.allows(at)) for (const offset of offsets) seconds.push(at + offset);
    }
    this.byPhase.set(phase, seconds);
    return seconds;
  }

  /** Whether the period that begins at this second of a day passes the `limits`. */
  private allows(second: number): boolean {
    for (const { size, allowed } of this.limits) {
      if (!allowed.has(Math.floor(second / size) % 60)) return false;
    }
    return true;
  }
}

/** Returns each of `offsets` plus each of `values` times `size`, in order. */
function sums(offsets: number[], values: number[], size: number): number[] {
  const result: number[] = [];
  for (const offset of offsets) {
    for (const value of values) result.push(offset + value * size);
  }
  return result;
}
