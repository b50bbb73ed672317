// Finds the IANA zone that a TZID names, without looking at the definition that an export gives.
import { parseZone } from '../zone.js';
import { WINDOWS_ZONES } from './windows-zones.js';

/** Reads an IANA name, also after a prefix, as in `/mozilla.org/20070129_1/Europe/Paris`. */
export function ianaZoneOf(tzid: string): string | undefined {
  // Old exports write `US-Eastern` for `US/Eastern`.
  const segments = tzid.replace(/^US-/i, 'US/').split('/');
  // A name has up to three segments. A single one, such as `Japan`, could end a name by chance, so
  // it counts only where the prefix is marked as one.
  const lengths = /^(\/|tzone:)/i.test(tzid) ? [3, 2, 1] : [3, 2];
  for (const length of lengths) {
    try {
      return parseZone(segments.slice(-length).join('/'));
    } catch {
      // A shorter ending may still be a name.
    }
  }
  return undefined;
}

/** Reads a name of Windows, such as `W. Europe Standard Time`. */
export function windowsZoneOf(tzid: string): string | undefined {
  const wanted = lettersAndDigits(tzid);
  const entry = Object.entries(WINDOWS_ZONES).find(([key]) => {
    const name = /\d/.test(key) ? key : key.replace(/( \(Mexico\))?$/, ' Standard Time$1');
    return lettersAndDigits(name) === wanted;
  });
  return entry?.[1];
}

/** Returns the zones that a label such as `(UTC+01:00) Amsterdam, Berlin, Bern` mentions. */
export function zonesMentionedIn(label: string): string[] {
  const region = /\b(\w+) Time \((?:US (?:&|and) )?Canada\)/i.exec(label)?.[1];
  const regional = region && windowsZoneOf(`${region} Standard Time`);
  if (regional) return [regional];
  const words = ` ${label.toLowerCase().replace(/[^a-z]+/g, ' ')} `;
  return Object.values(WINDOWS_ZONES).filter((zone) => {
    const city = zone.slice(zone.lastIndexOf('/') + 1).replace(/[_-]/g, ' ');
    return words.includes(` ${city.toLowerCase()} `);
  });
}

/** Keeps the sign of an offset too, because `UTC-11` is a name and `UTC+11` is not. */
function lettersAndDigits(name: string): string {
  return name.toLowerCase().replace(/[^a-z\d+-]/g, '');
}
