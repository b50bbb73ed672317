import type { ContentLine } from './lines.js';

const START = /(?:^|;) ?DTSTART ?(?:;TZID=([^:;]*))?[:=]([^;]*)/i;
const ZONE = /(?:^|;) ?TZID ?=([^;]*)/i;

/**
 * Old releases of rrule.js write the start and its zone on the line of the rule, as in
 * `FREQ=WEEKLY;DTSTART=20300102T110000Z`. This splits such a line into a DTSTART and an RRULE, and
 * returns any other line unchanged.
 */
export function withoutInlineStart(line: ContentLine): ContentLine[] {
  const { name, parameters, value } = line;
  if (name === 'DTSTART' && /\bFREQ=/i.test(value) && value.includes(';')) {
    const [start, ...parts] = value.split(';');
    return [
      { name, parameters, value: start! },
      { name: 'RRULE', parameters: '', value: parts.join(';') },
    ];
  }
  const start = name === 'RRULE' && START.exec(value);
  if (!start) return [line];
  const rule = value.replace(START, '');
  const zone = start[1] ?? ZONE.exec(rule)?.[1];
  return [
    { name: 'DTSTART', parameters: zone ? `;TZID=${zone}` : '', value: start[2]! },
    { ...line, value: start[1] ? rule : rule.replace(ZONE, '') },
  ];
}
