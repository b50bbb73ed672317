import { show } from '../../message/show.js';
import { NEVER } from '../schedule.js';
import { clockChange, DAY, fromWall, offsetAt, parseZone, toWall } from '../zone.js';
import { Expansion } from './expansion.js';
import { invalid } from './invalid.js';
import type { ContentLine } from './lines.js';
import { readRule } from './rule.js';

/**
 * An iCalendar date or date-time, as a wall time of `zone`. Without `zone`, the rule's zone
 * applies.
 */
export interface CalendarTime {
  wall: number;
  zone?: string;
  isDate: boolean;
}

export function readCalendarTime({ name, zone, value }: ContentLine): CalendarTime {
  const [, date, time, utc] = /^(\d{8})(?:T(\d{6})(Z)?)?$/.exec(value) ?? [];
  const digits = `${date}${time ?? '000000'}`;
  const wall = Date.parse(digits.replace(/(....)(..)(..)(..)(..)(..)/, '$1-$2-$3T$4:$5:$6Z'));
  if (!(wall < NEVER + DAY) || formatCalendarTime(wall).replace('T', '') !== digits) {
    const fix = 'Give one such as 20300131, 20300131T090000 or 20300131T080000Z';
    throw invalid(`has ${name} ${show(value)}, which is not a date`, fix);
  }
  if (utc) return { wall, zone: 'UTC', isDate: false };
  return { wall, zone: zone === undefined ? undefined : parseZone(zone, 'TZID'), isDate: !time };
}

export function formatCalendarTime(wall: number): string {
  return new Date(wall).toISOString().slice(0, 19).replace(/[-:]/g, '');
}

/**
 * Computes the occurrences of a rule as instants. It converts the wall times of `Expansion`, which
 * begin at the wall time `start`, and applies `UNTIL` and `EXDATE`.
 */
export class Recurrence {
  private readonly expansion: Expansion;
  private readonly until: number = NEVER;
  private readonly excluded = { times: new Set<number>(), days: new Set<number>() };

  constructor(
    text: string,
    start: number,
    private readonly zone: string,
    exceptions: CalendarTime[],
  ) {
    const rule = readRule(text);
    const instantOf = ({ wall, zone: own = zone }: CalendarTime) => fromWall(wall, own);
    this.expansion = new Expansion(rule, start);
    if (rule.UNTIL) {
      const until = readCalendarTime({ name: 'UNTIL', value: rule.UNTIL });
      this.until = until.isDate ? fromWall(until.wall + DAY, zone) - 1 : instantOf(until);
    }
    for (const exception of exceptions) {
      if (exception.isDate) this.excluded.days.add(exception.wall / DAY);
      else this.excluded.times.add(instantOf(exception));
    }
  }

  /** Returns the first occurrence after `time`, or `NEVER`. */
  after(time: number): number {
    do time = time < this.until ? this.anyAfter(time) : Infinity;
    while (this.excluded.times.has(time));
    return time <= this.until ? time : NEVER;
  }

  /**
   * Returns the first occurrence after `time`, ignoring `UNTIL` and excluded times. A wall time
   * that a clock change skips is moved later by the gap, and so may come after a later wall time.
   * That is why several candidates are compared.
   */
  private anyAfter(time: number): number {
    const { zone } = this;
    const change = clockChange(time - DAY, time, zone);
    const before = offsetAt((change ?? time) - 1, zone);
    const reached = Math.max(toWall(time, zone), change === null ? -Infinity : change - 1 + before);
    const next = this.wallAfter(reached);
    const walls = [next];
    if (time + before < reached) walls.push(this.wallAfter(time + before));
    if (next < NEVER) {
      const at = fromWall(next, zone);
      const gapEnd = clockChange(at - (toWall(at, zone) - next), at, zone);
      if (gapEnd !== null) walls.push(this.wallAfter(toWall(gapEnd, zone) - 1));
    }
    const times = walls.filter((wall) => wall < NEVER).map((wall) => fromWall(wall, zone));
    return Math.min(...times.filter((each) => each > time));
  }

  /** Returns the first wall time of the rule after `wall` that is not on an excluded day. */
  private wallAfter(wall: number): number {
    for (let next = this.expansion.after(wall); ;) {
      const day = Math.floor(next / DAY);
      if (!this.excluded.days.has(day)) return next;
      next = this.expansion.after((day + 1) * DAY - 1);
    }
  }
}
