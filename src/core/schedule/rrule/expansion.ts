// A rule's occurrences in wall time. Libraries walk from the rule's start, and never end on a rule
// that has none. This goes straight to the period that it is asked about, and then a day at a time.
import { DAY } from '../zone.js';
import { type Day, Days, firstDayOf, modulo, withDaysOf } from './days.js';
import type { Rule } from './rule.js';

/** The calendar repeats after 400 years, so a rule with nothing in that time is taken to be over. */
const LOOK_AHEAD = 146_097;
/** So is one whose interval or positions pass over this many of its days in a row: 54 years at least. */
const MOST_PASSED_OVER = 20_000;
const SECONDS_IN: Partial<Record<Rule['FREQ'], number>> = {
  HOURLY: 3600,
  MINUTELY: 60,
  SECONDLY: 1,
};
/** With a longer interval a day has so few periods that they need not be remembered. */
const MOST_PHASES = 10_000;

/** A day, and the seconds of it that are occurrences, in order. */
type Occurrences = [day: number, seconds: number[]];

export class Expansion {
  private readonly rule: Rule;
  private readonly days: Days;
  /** The length of a period in seconds, or that of a day if it is longer. */
  private readonly unit: number;
  /** The seconds within that which are occurrences. */
  private readonly offsets: number[];
  private readonly byPhase = new Map<number, number[]>();
  private readonly byCount = new Map<number, number[]>();
  private readonly last: number;
  private passedOver = 0;

  constructor(
    rule: Rule,
    private readonly start: number,
  ) {
    this.rule = withDaysOf(rule, Math.floor(start / DAY));
    this.days = new Days(this.rule);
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

  /** The first occurrence that is later than `wall`, or `Infinity`. */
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

  /** Each day that has any from `wall` on. Of that day itself it gives the first `most`. */
  private *from(wall: number, most = 1): Generator<Occurrences> {
    this.passedOver = 0;
    const [first, second] = [Math.floor(wall / DAY), modulo(wall, DAY) / 1000];
    for (const [day, all] of this.unit < 86_400 ? this.withinDays(first) : this.byPeriods(first)) {
      this.passedOver = 0;
      const index = day === first ? indexFrom(all, second) : 0;
      if (day < first || index === all.length) continue;
      yield [day, day === first ? all.slice(index, index + most) : all];
    }
  }

  /** For a period of a day or longer. */
  private *byPeriods(first: number): Generator<Occurrences> {
    const { offsets, rule } = this;
    const origin = this.periodOf(dayAt(Math.floor(this.start / DAY)));
    // A position counts from the beginning of its period, which may be a year back.
    const from = rule.BYSETPOS ? firstDayOf(new Date(first * DAY).getUTCFullYear()) - 6 : first;
    let [period, days]: [number, number[]] = [NaN, []];
    for (const each of this.days.between(from, first + LOOK_AHEAD)) {
      if (this.passedOver++ > MOST_PASSED_OVER) return;
      if (this.periodOf(each) !== period) {
        if (days.length > 0) yield* this.pick(days);
        [period, days] = [this.periodOf(each), []];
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

  /** The indexes that BYSETPOS takes of so many, in order. */
  private picked(count: number): number[] {
    let indexes = this.byCount.get(count);
    if (!indexes) {
      const all = this.rule.BYSETPOS!.map((place) => (place > 0 ? place - 1 : count + place));
      indexes = [...new Set(all)].filter((n) => n >= 0 && n < count).sort((a, b) => a - b);
      this.byCount.set(count, indexes);
    }
    return indexes;
  }

  /** For a shorter period. A day's times follow from its phase: where its first period begins. */
  private *withinDays(first: number): Generator<Occurrences> {
    const { INTERVAL } = this.rule;
    const origin = Math.floor(this.start / 1000 / this.unit);
    for (const { day } of this.days.between(first, first + LOOK_AHEAD)) {
      if (this.passedOver++ > MOST_PASSED_OVER) return;
      const phase = modulo(origin - day * (86_400 / this.unit), INTERVAL);
      const seconds = this.byPhase.get(phase) ?? this.secondsFrom(phase);
      if (INTERVAL <= MOST_PHASES) this.byPhase.set(phase, seconds);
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

/** Where the numbers that are `least` or more begin. */
function indexFrom(sorted: number[], least: number): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle]! < least) low = middle + 1;
    else high = middle;
  }
  return low;
}
