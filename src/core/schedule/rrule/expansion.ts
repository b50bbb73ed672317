import { DAY } from '../zone.js';
import { type Day, AllowedDays, firstDayOf, modulo, withDaysOf } from './days.js';
import type { Rule } from './rule.js';

/**
 * 400 years, in days. The calendar then repeats, so a rule with no occurrence in that time is
 * treated as ended.
 */
const LOOK_AHEAD = 146_097;
/**
 * A rule is also treated as ended if its `INTERVAL` or `BYSETPOS` skips this many allowed days in a
 * row, which is at least 54 years.
 */
const MAX_SKIPPED_DAYS = 20_000;
const SECONDS_IN: Partial<Record<Rule['FREQ'], number>> = {
  HOURLY: 3600,
  MINUTELY: 60,
  SECONDLY: 1,
};
/** With a longer `INTERVAL` than this, a day has so few periods that they need no cache. */
const MAX_CACHED_PHASES = 10_000;

/** A day, and the seconds of it that are occurrences, in order. */
type Occurrences = [day: number, seconds: number[]];

/**
 * Computes a rule's occurrences in wall time. A "period" is one unit of the rule's `FREQ`.
 *
 * Libraries iterate from the rule's start, and never return for a rule with no occurrence. This
 * class jumps to the period of the requested time, and then advances a day at a time.
 */
export class Expansion {
  private readonly rule: Rule;
  private readonly days: AllowedDays;
  /** The length of a period in seconds, capped at one day. */
  private readonly unit: number;
  /** The occurrences within one `unit`, as seconds from its start. */
  private readonly offsets: number[];
  private readonly byPhase = new Map<number, number[]>();
  private readonly byCount = new Map<number, number[]>();
  /** The wall time of the last occurrence that `COUNT` allows. */
  private readonly last: number;
  private skippedDays = 0;

  constructor(
    rule: Rule,
    private readonly start: number,
  ) {
    this.rule = withDaysOf(rule, Math.floor(start / DAY));
    this.days = new AllowedDays(this.rule);
    this.unit = SECONDS_IN[rule.FREQ] ?? 86_400;
    const second = modulo(start, DAY) / 1000;
    const part = (given: number[] | undefined, size: number) =>
      size < this.unit ? (given ?? [Math.floor(second / size) % 60]).map((n) => n * size) : [0];
    const offsets = part(rule.BYHOUR, 3600)
      .flatMap((hour) => part(rule.BYMINUTE, 60).map((minute) => hour + minute))
      .flatMap((minute) => part(rule.BYSECOND, 1).map((own) => minute + own));
    const isPickedHere = rule.BYSETPOS && this.unit < 86_400;
    this.offsets = isPickedHere ? this.picked(offsets.length).map((n) => offsets[n]!) : offsets;
    this.last = rule.COUNT ? this.nth(rule.COUNT) : Infinity;
  }

  /** Returns the first occurrence after `wall`, or `Infinity`. */
  after(wall: number): number {
    if (wall >= this.last) return Infinity;
    for (const [day, seconds] of this.from(Math.max(wall + 1, this.start))) {
      return day * DAY + seconds[0]! * 1000;
    }
    return Infinity;
  }

  private nth(count: number): number {
    for (const [day, seconds] of this.from(this.start, Infinity)) {
      if (count <= seconds.length) return day * DAY + seconds[count - 1]! * 1000;
      count -= seconds.length;
    }
    return Infinity;
  }

  /**
   * Yields the occurrences from `wall` on, by day. For the day of `wall`, it yields at most `most`.
   */
  private *from(wall: number, most = 1): Generator<Occurrences> {
    this.skippedDays = 0;
    const first = Math.floor(wall / DAY);
    const second = modulo(wall, DAY) / 1000;
    for (const [day, all] of this.unit < 86_400 ? this.withinDays(first) : this.byPeriods(first)) {
      this.skippedDays = 0;
      const index = day === first ? indexFrom(all, second) : 0;
      if (day < first || index === all.length) continue;
      yield [day, day === first ? all.slice(index, index + most) : all];
    }
  }

  /** Yields the occurrences of a rule whose period is a day or longer. */
  private *byPeriods(first: number): Generator<Occurrences> {
    const { offsets, rule } = this;
    const origin = this.periodOf(dayAt(Math.floor(this.start / DAY)));
    // `BYSETPOS` counts from the beginning of the period, which may be up to a year earlier.
    const from = rule.BYSETPOS ? firstDayOf(new Date(first * DAY).getUTCFullYear()) - 6 : first;
    let period = NaN;
    let days: number[] = [];
    for (const each of this.days.between(from, first + LOOK_AHEAD)) {
      if (this.skippedDays > MAX_SKIPPED_DAYS) return;
      this.skippedDays++;
      if (this.periodOf(each) !== period) {
        if (days.length > 0) yield* this.pick(days);
        period = this.periodOf(each);
        days = [];
      }
      if ((period - origin) % rule.INTERVAL !== 0) continue;
      if (rule.BYSETPOS) days.push(each.day);
      else yield [each.day, offsets];
    }
  }

  private periodOf({ day, month }: Day): number {
    const { FREQ, WKST } = this.rule;
    if (FREQ === 'YEARLY') return Math.floor(month / 12);
    if (FREQ === 'WEEKLY') return Math.floor((day + 3 - WKST) / 7);
    return FREQ === 'MONTHLY' ? month : day;
  }

  private pick(days: number[]): Occurrences[] {
    const { offsets } = this;
    return this.picked(days.length * offsets.length).map((n) => [
      days[Math.floor(n / offsets.length)]!,
      [offsets[n % offsets.length]!],
    ]);
  }

  /** Returns the sorted indexes that `BYSETPOS` selects from `count` candidates. */
  private picked(count: number): number[] {
    let indexes = this.byCount.get(count);
    if (!indexes) {
      const all = this.rule.BYSETPOS!.map((position) =>
        position > 0 ? position - 1 : count + position,
      );
      indexes = [...new Set(all)].filter((n) => n >= 0 && n < count).sort((a, b) => a - b);
      this.byCount.set(count, indexes);
    }
    return indexes;
  }

  /**
   * Yields the occurrences of a rule whose period is shorter than a day. A day's times depend only
   * on its phase, which is the index of its first period that `INTERVAL` selects.
   */
  private *withinDays(first: number): Generator<Occurrences> {
    const { INTERVAL } = this.rule;
    const origin = Math.floor(this.start / 1000 / this.unit);
    for (const { day } of this.days.between(first, first + LOOK_AHEAD)) {
      if (this.skippedDays > MAX_SKIPPED_DAYS) return;
      this.skippedDays++;
      const phase = modulo(origin - day * (86_400 / this.unit), INTERVAL);
      const seconds = this.byPhase.get(phase) ?? this.secondsFrom(phase);
      if (INTERVAL <= MAX_CACHED_PHASES) this.byPhase.set(phase, seconds);
      if (seconds.length > 0) yield [day, seconds];
    }
  }

  private secondsFrom(phase: number): number[] {
    const { rule, unit, offsets } = this;
    const seconds: number[] = [];
    for (let at = phase * unit; at < 86_400; at += rule.INTERVAL * unit) {
      const allows = (given: number[] | undefined, size: number) =>
        size < unit || !given || given.includes(Math.floor(at / size) % 60);
      if (allows(rule.BYHOUR, 3600) && allows(rule.BYMINUTE, 60) && allows(rule.BYSECOND, 1)) {
        for (const offset of offsets) seconds.push(at + offset);
      }
    }
    return seconds;
  }
}

function dayAt(day: number): Day {
  const date = new Date(day * DAY);
  return { day, month: 12 * date.getUTCFullYear() + date.getUTCMonth() };
}

/** Returns the index of the first number that is at least `least`, by binary search. */
function indexFrom(sorted: number[], least: number): number {
  let low = 0;
  let high = sorted.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle]! < least) low = middle + 1;
    else high = middle;
  }
  return low;
}
