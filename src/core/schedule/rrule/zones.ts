import { show } from '../../message/show.js';
import { memoize } from '../memoize.js';
import { parseZone } from '../zone.js';
import { type Component, valueOf } from './components.js';
import { invalid } from './invalid.js';
import type { Series } from './series.js';
import type { ResolveZone } from './times.js';
import { WINDOWS_ZONES } from './windows-zones.js';
import {
  clocksOf,
  hasClocks,
  haveSameClocks,
  offsetsDefinedBy,
  offsetsOf,
  readOffset,
} from './zone-definition.js';
import { ianaZoneOf, windowsZoneOf, zonesMentionedIn } from './zone-names.js';

const HOUR = 3_600_000;
/** Loading a zone is slow, so one event may name only this many. */
const MAX_ZONES = 10;

/**
 * Returns the function that gives the IANA zone for each TZID of a series. A schedule stores that
 * zone and no definition, so that it follows later changes of the law. `timeZone` is the option,
 * which is preferred where a TZID fits several zones.
 */
export function zoneResolver(series: Series, now: number, timeZone?: string): ResolveZone {
  let count = 0;
  return memoize(MAX_ZONES, (tzid) => {
    count++;
    if (count > MAX_ZONES) throw invalid(`names over ${MAX_ZONES} time zones`, 'Give times in UTC');
    const definition = definitionOf(tzid, series);
    const location = definition && valueOf(definition, 'X-LIC-LOCATION');
    const named = ianaZoneOf(tzid) ?? (location && ianaZoneOf(location));
    // An export may give British time the name GMT. UTC itself has never changed its clocks.
    const isMisnamed =
      named === 'UTC' && definition && offsetsDefinedBy([definition]).some((offset) => offset > 0);
    if (named && !isMisnamed) return named;

    const usual = windowsZoneOf(tzid) ?? (definition ? undefined : zoneOfLabel(tzid, now));
    if (usual) return timeZone && haveSameClocks(usual, timeZone, now) ? timeZone : usual;
    // `parseZone` throws here, and says what is wrong with the name.
    if (!definition) return parseZone(tzid, 'TZID');

    const calendarZone = series.calendarZone && ianaZoneOf(series.calendarZone.value);
    const likely = [timeZone ?? [], calendarZone ?? [], zonesMentionedIn(tzid)].flat();
    const defined = zoneDefinedBy(definition, likely, now);
    if (defined) return defined;
    throw invalid(
      `has the TZID ${show(tzid)}, whose VTIMEZONE matches no known time zone`,
      "Replace the TZID with an IANA name, such as 'Europe/Paris'",
    );
  });
}

/** Finds the VTIMEZONE of a TZID. It escapes commas in its name, and the parameter does not. */
export function definitionOf(tzid: string, { definitions }: Series): Component | undefined {
  const plain = (text = '') => text.replace(/[\\"\s]/g, '').toLowerCase();
  const wanted = plain(tzid);
  const alike = definitions.filter((definition) => plain(valueOf(definition, 'TZID')) === wanted);
  return alike.find((definition) => valueOf(definition, 'TZID') === tzid) ?? alike[0];
}

/** Reads a label of Windows, such as `(UTC+01:00) Amsterdam, Berlin`, if it fits just one zone. */
function zoneOfLabel(label: string, now: number): string | undefined {
  const prefix = /^\((?:UTC|GMT)([+-]\d\d:\d\d)?\) /i.exec(label);
  if (!prefix) return undefined;
  const standard = readOffset(prefix[1] ?? '+00:00');
  const zones = zonesMentionedIn(label).filter(
    (zone) => Math.min(...offsetsOf(zone, now)) === standard,
  );
  return zones.length === 1 ? zones[0] : undefined;
}

/** Returns a zone with the clocks of a VTIMEZONE. It tries the `likely` zones first. */
function zoneDefinedBy(definition: Component, likely: string[], now: number): string | undefined {
  const clocks = clocksOf(definition, now);
  if (!clocks) return undefined;
  const zones = [...likely, ...fixedZoneAt(clocks.offset), ...Object.values(WINDOWS_ZONES)];
  // Some exports get the hour of a change wrong, so a near match serves if there is no exact one.
  return (
    zones.find((zone) => hasClocks(zone, clocks, 0)) ??
    zones.find((zone) => hasClocks(zone, clocks, 2 * HOUR))
  );
}

/** Returns the zone that always has this offset, if there is one. Its name has the other sign. */
function fixedZoneAt(offset: number): string[] {
  const hours = offset / HOUR;
  if (hours === 0) return ['UTC'];
  if (!Number.isInteger(hours) || hours < -12 || hours > 14) return [];
  return [`Etc/GMT${hours > 0 ? '-' : '+'}${Math.abs(hours)}`];
}
