// Works out which times an event adds to its rule and which it leaves out, from its RDATE and
// EXDATE lines and from the events that override one of its occurrences.
import { DAY, fromWall, toWall } from '../zone.js';
import { dayMeantBy, eitherDay } from './all-day.js';
import { type Component, linesNamed, onlyLine, valueOf } from './components.js';
import { modulo } from './days.js';
import { invalid } from './invalid.js';
import { parameterOf } from './lines.js';
import { type Exceptions, Recurrence } from './recurrence.js';
import { isAllDay } from './rule-text.js';
import type { Rule } from './rule.js';
import { isCancelled, latestOf, sequenceOf } from './series.js';
import type { Reading, Start } from './start.js';
import { checkExceptionCount } from './stored-text.js';
import {
  type CalendarTime,
  formatDay,
  formatTime,
  instantOf,
  readOnlyTime,
  readTimes,
} from './times.js';

export function readExceptions(rule: Rule, start: Start, reading: Reading): Exceptions {
  return new ExceptionReader(rule, start, reading).read();
}

class ExceptionReader {
  private readonly added = new Set<number>();
  private readonly excludedTimes = new Set<number>();
  private readonly excludedDays = new Set<number>();
  private readonly isAllDay: boolean;
  private recurrence?: Recurrence;

  constructor(
    private readonly rule: Rule,
    private readonly start: Start,
    private readonly reading: Reading,
  ) {
    this.isAllDay = isAllDay(rule, start);
  }

  read(): Exceptions {
    const { added, excludedTimes, excludedDays } = this;
    for (const time of this.timesOf('EXDATE')) {
      if (time.isDate) excludedDays.add(time.wall / DAY);
      else excludedTimes.add(this.occurrenceNamedBy('EXDATE', time));
    }
    const additions = this.timesOf('RDATE');
    checkExceptionCount(additions.length);
    for (const time of additions) {
      const instant = this.addedTime(time);
      if (!this.isExcluded(instant)) added.add(instant);
    }
    // Every occurrence leaves its place before any takes a new one, so that two can swap. An
    // override with the same time matters only if the rule has since lost its occurrence.
    const moves = this.moves().filter(({ from, to }) => from !== to || !this.isOccurrence(from));
    for (const { from } of moves) {
      added.delete(from);
      excludedTimes.add(from);
    }
    for (const { to } of moves) if (to !== null) this.moveTo(to);
    return { added, excludedTimes, excludedDays };
  }

  private timesOf(name: string): CalendarTime[] {
    const { series, resolveZone } = this.reading;
    return linesNamed(series.event, name).flatMap((line) => readTimes(line, resolveZone));
  }

  /** Returns the instant that an EXDATE or a RECURRENCE-ID refers to. */
  private occurrenceNamedBy(name: string, time: CalendarTime): number {
    const { zone } = this.start;
    if (!this.isAllDay) return instantOf(time, zone);
    const day = dayMeantBy(time, zone, this.reading);
    if (day !== undefined) return fromWall(day * DAY, zone);
    // 0.2.0 refused every RECURRENCE-ID, so no stored schedule relies on a reading of one.
    if (name !== 'EXDATE') throw eitherDay(name, time);
    this.reading.onAmbiguous(eitherDay(name, time));
    return instantOf(time, zone);
  }

  /** Returns the instant of an RDATE. A date takes its time of day from DTSTART. */
  private addedTime(time: CalendarTime): number {
    const { zone, wall } = this.start;
    const isDay = time.isDate || (this.isAllDay && time.wall % DAY === 0);
    return isDay ? fromWall(time.wall + modulo(wall, DAY), zone) : instantOf(time, zone);
  }

  /** Returns the times from and to which each override moves. `to` is `null` if it cancels. */
  private moves(): { from: number; to: number | null }[] {
    const byOccurrence = new Map<number, Component[]>();
    for (const override of this.reading.series.overrides) {
      const from = this.overriddenBy(override);
      byOccurrence.set(from, [...(byOccurrence.get(from) ?? []), override]);
    }
    const eventSequence = sequenceOf(this.reading.series.event);
    return [...byOccurrence].map(([from, overrides]) => {
      const latest = latestOf(overrides);
      const [to = null, other] = new Set(latest.map((each) => this.targetOf(each, from)));
      const occurrence = `the occurrence of ${formatTime(toWall(from, this.start.zone))}`;
      if (other !== undefined) {
        throw invalid(`changes ${occurrence} in two ways`, 'Keep one event with its RECURRENCE-ID');
      }
      if (to === null || !this.isExcluded(from)) return { from, to };
      // Some calendars keep an override when a later revision of the event leaves it out.
      if (eventSequence > sequenceOf(latest[0]!)) return { from, to: null };
      const cause = `leaves out ${occurrence} by EXDATE, but also has it as a RECURRENCE-ID`;
      throw invalid(cause, 'Keep one');
    });
  }

  /** Returns the time that an override's occurrence has by the rule or by an RDATE. */
  private overriddenBy(override: Component): number {
    const id = readOnlyTime(onlyLine(override, 'RECURRENCE-ID')!, this.reading.resolveZone);
    const instant = this.occurrenceNamedBy('RECURRENCE-ID', id);
    if (this.isAllDay || (!id.isDate && this.isOccurrence(instant))) return instant;

    // Some exports name an occurrence only by its day, as a date or as midnight.
    const namesDay = id.wall % DAY === 0;
    const day = Math.floor((namesDay ? id.wall : toWall(instant, this.start.zone)) / DAY);
    const [only, other] = this.byRule().byRuleOn(day);
    // A calendar still shows an override whose occurrence the rule has since lost.
    if (only === undefined) return id.isDate ? this.addedTime(id) : instant;
    if (namesDay && other === undefined) return only;
    throw invalid(
      `has a RECURRENCE-ID on ${formatDay(day)} that is not the time of an occurrence that day`,
      'Give the time that the occurrence has by the rule',
    );
  }

  private targetOf(override: Component, from: number): number | null {
    const line = onlyLine(override, 'DTSTART');
    const time = line && readOnlyTime(line, this.reading.resolveZone);
    const { zone } = this.start;
    let to: number | null = from;
    if (time) to = this.isAllDay ? this.addedTime(time) : instantOf(time, zone);
    if (isCancelled(override)) to = null;

    // Some exports copy the event's RRULE into each override.
    const rule = valueOf(override, 'RRULE');
    const hasOwnRule = rule !== undefined && rule !== valueOf(this.reading.series.event, 'RRULE');
    const range = parameterOf(onlyLine(override, 'RECURRENCE-ID')!, 'RANGE');
    if (hasOwnRule || (range && to !== from)) {
      const means = hasOwnRule ? 'an RRULE' : 'RANGE';
      throw invalid(
        `changes a range of occurrences, by a RECURRENCE-ID with ${means}`,
        'End the rule there with UNTIL, and store a second schedule for the rest',
      );
    }
    return to;
  }

  /** Adds the new time of a moved occurrence, which no EXDATE applies to. */
  private moveTo(time: number): void {
    const { zone } = this.start;
    const day = Math.floor(toWall(time, zone) / DAY);
    if (this.excludedDays.delete(day)) {
      for (const each of this.byRule().byRuleOn(day)) this.excludedTimes.add(each);
      checkExceptionCount(this.excludedTimes.size);
    }
    this.excludedTimes.delete(time);
    this.added.add(time);
  }

  private isExcluded(time: number): boolean {
    const { excludedTimes, excludedDays } = this;
    if (excludedTimes.has(time)) return true;
    return (
      excludedDays.size > 0 && excludedDays.has(Math.floor(toWall(time, this.start.zone) / DAY))
    );
  }

  private isOccurrence(time: number): boolean {
    return this.added.has(time) || this.byRule().isByRule(time);
  }

  /** Returns the rule by itself. Only an event with overrides needs it. */
  private byRule(): Recurrence {
    this.recurrence ??= new Recurrence(this.rule, this.start.wall, this.start.zone);
    return this.recurrence;
  }
}
