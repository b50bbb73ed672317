import { NEVER } from '../schedule.js';
import { clockChange, DAY, fromWall, offsetAt, toWall } from '../zone.js';
import { Expansion, LOOK_AHEAD } from './expansion.js';
import type { Rule } from './rule.js';
import { indexFrom } from './sorted.js';
import { instantOf, readTime } from './times.js';

/** The differences between an event's occurrences and those of its rule. */
export interface Exceptions {
  /** Instants, none of which is excluded. */
  added: Set<number>;
  excludedTimes: Set<number>;
  /** Days in the rule's zone, as the number of days since 1970-01-01. */
  excludedDays: Set<number>;
}

export function noExceptions(): Exceptions {
  return { added: new Set(), excludedTimes: new Set(), excludedDays: new Set() };
}

/**
 * Computes the occurrences of an event as instants. It converts the wall times of `Expansion`,
 * which begin at the wall time `start`, and applies `UNTIL` and the exceptions.
 */
export class Recurrence {
  private readonly expansion: Expansion;
  private readonly until: number = NEVER;
  private readonly added: number[];

  constructor(
    rule: Rule,
    start: number,
    private readonly zone: string,
    private readonly exceptions = noExceptions(),
  ) {
    this.expansion = new Expansion(rule, start);
    this.added = [...exceptions.added].sort((a, b) => a - b);
    if (rule.UNTIL) {
      const until = readTime('UNTIL', rule.UNTIL);
      this.until = until.isDate ? fromWall(until.wall + DAY, zone) - 1 : instantOf(until, zone);
    }
  }

  /** Returns the first occurrence after `time`, or `NEVER`. */
  after(time: number): number {
    const byRule = time < this.until ? this.byRuleAfter(time) : Infinity;
    const added = this.added[indexFrom(this.added, time + 1)] ?? NEVER;
    return Math.min(byRule <= this.until ? byRule : NEVER, added, NEVER);
  }

  /** Whether the rule has an occurrence at `time`, ignoring the exceptions. */
  isByRule(time: number): boolean {
    const { zone } = this;
    // If a clock change has skipped an occurrence's wall time, it has the offset of the day before.
    const walls = [toWall(time, zone), time + offsetAt(time - DAY, zone)];
    const matches = (wall: number) =>
      fromWall(wall, zone) === time && this.expansion.between(wall, wall).length > 0;
    return time <= this.until && walls.some(matches);
  }

  /** Returns the rule's occurrences on a day of its zone, ignoring the exceptions. */
  byRuleOn(day: number): number[] {
    const last = Math.min((day + 1) * DAY - 1, toWall(this.until, this.zone));
    return this.expansion.between(day * DAY, last).map((wall) => fromWall(wall, this.zone));
  }

  /**
   * Returns the rule's first occurrence after `time`, ignoring `UNTIL`. A wall time that a clock
   * change skips is moved later by the gap, and so may come after a later wall time. That is why
   * several candidates are compared.
   */
  private byRuleAfter(time: number): number {
    const { zone } = this;
    const change = clockChange(time - DAY, time, zone);
    const before = offsetAt((change ?? time) - 1, zone);
    const reached = Math.max(toWall(time, zone), change === null ? -Infinity : change - 1 + before);
    const next = this.wallAfter(reached);
    const walls = [next];
    if (time + before < reached) walls.push(this.wallAfter(time + before, reached));
    if (next < NEVER) {
      const at = fromWall(next, zone);
      const gapEnd = clockChange(at - (toWall(at, zone) - next), at, zone);
      if (gapEnd !== null) walls.push(this.wallAfter(toWall(gapEnd, zone) - 1));
    }
    const times = walls.filter((wall) => wall < NEVER).map((wall) => fromWall(wall, zone));
    return Math.min(...times.filter((each) => each > time));
  }

  /**
   * Returns the rule's first wall time after `wall` that is not excluded. It may return `Infinity`
   * in place of one that is after `limit`.
   */
  private wallAfter(wall: number, limit = Infinity): number {
    const { excludedDays, excludedTimes } = this.exceptions;
    let next = this.expansion.after(wall);
    limit = Math.min(limit, next + LOOK_AHEAD * DAY, NEVER);
    while (next <= limit) {
      const day = Math.floor(next / DAY);
      if (excludedDays.has(day)) {
        next = this.expansion.after((day + 1) * DAY - 1);
      } else if (excludedTimes.size > 0 && excludedTimes.has(fromWall(next, this.zone))) {
        next = this.expansion.after(next);
      } else {
        return next;
      }
    }
    return Infinity;
  }
}
