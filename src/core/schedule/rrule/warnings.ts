// Finds where Pitstop's documented reading of an export may differ from what its calendar shows.
import { show } from '../../message/show.js';
import { GRACE } from '../schedule.js';
import { DAY, toWall } from '../zone.js';
import { onlyLine, valueOf } from './components.js';
import { Expansion } from './expansion.js';
import { parameterOf } from './lines.js';
import { type Exceptions, Recurrence } from './recurrence.js';
import type { Rule } from './rule.js';
import type { Reading, Start } from './start.js';
import { formatTime } from './times.js';
import { offsetsDefinedBy, offsetsOf } from './zone-definition.js';
import { definitionOf } from './zones.js';

const UNMATCHED_START =
  'The DTSTART of an event in `rrule` does not match its RRULE, so it is no occurrence and does ' +
  'not count for COUNT. Some calendars show it all the same. To have it run, add it as an RDATE.';

/** Only this many coming EXDATE times are checked, so that a long list stays quick to read. */
const MAX_CHECKED = 100;

/** Returns the first warning that applies, if any. */
export function warningAbout(
  rule: Rule,
  start: Start,
  exceptions: Exceptions,
  reading: Reading,
): string | undefined {
  return (
    zoneWarning(start, reading) ??
    startWarning(rule, start, exceptions, reading) ??
    exclusionWarning(rule, start, exceptions, reading)
  );
}

/** Warns of an exported event whose DTSTART is not one of its occurrences. */
function startWarning(
  rule: Rule,
  { wall, time }: Start,
  { added, excludedTimes }: Exceptions,
  { series, now }: Reading,
): string | undefined {
  // Outside an export, DTSTART is usually meant only as the time from which the rule applies.
  if (!series.event.name || added.has(time) || excludedTimes.has(time)) return undefined;
  if (time < now - GRACE && !rule.COUNT) return undefined;
  return new Expansion(rule, wall).between(wall, wall).length > 0 ? undefined : UNMATCHED_START;
}

/** Warns of a VTIMEZONE that lacks an offset which the zone of its name has in the coming years. */
function zoneWarning({ zone }: Start, { series, now }: Reading): string | undefined {
  const line = onlyLine(series.event, 'DTSTART');
  const tzid = line && parameterOf(line, 'TZID');
  const definition = tzid && definitionOf(tzid, series);
  if (!definition || definition.children.length === 0) return undefined;
  const defined = offsetsDefinedBy([definition]);
  if (offsetsOf(zone, now).every((offset) => defined.includes(offset))) return undefined;
  return (
    `The VTIMEZONE ${show(tzid)} in \`rrule\` has other offsets than ${zone}, in which the rule ` +
    'recurs. If the VTIMEZONE is right, replace the TZID with the IANA name of its zone.'
  );
}

/** Warns of an EXDATE that has the day of an occurrence but not its time, as with a wrong zone. */
function exclusionWarning(
  rule: Rule,
  { wall, zone }: Start,
  { excludedTimes }: Exceptions,
  { series, now }: Reading,
): string | undefined {
  const coming = [...excludedTimes].filter((time) => time > now).slice(0, MAX_CHECKED);
  // An EXDATE that the rule does not match may be meant for an RDATE.
  if (coming.length === 0 || valueOf(series.event, 'RDATE')) return undefined;
  const recurrence = new Recurrence(rule, wall, zone);
  const missed = coming
    .filter((time) => !recurrence.isByRule(time))
    .map((time) => toWall(time, zone))
    .find((each) => recurrence.byRuleOn(Math.floor(each / DAY)).length > 0);
  if (missed === undefined) return undefined;
  return (
    `An EXDATE in \`rrule\` is at ${formatTime(missed)} in ${zone}, and leaves out nothing, as the ` +
    'rule occurs at another time that day. Give the time of the occurrence, or only its date.'
  );
}
