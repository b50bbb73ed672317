import cronstrue from 'cronstrue';

/** The first and the last value of each field, from right to left, as seconds are optional. */
const FIELDS = [
  { first: 0, last: 6 },
  { first: 1, last: 12 },
  { first: 1, last: 31, isUneven: true },
  { first: 0, last: 23 },
  { first: 0, last: 59 },
  { first: 0, last: 59 },
];

export function cronInWords(cron: string): string {
  const fields = cron.split(' ').map((text, index, all) => listed(text, all.length - 1 - index));
  try {
    return cronstrue.toString(fields.join(' '), { use24HourTimeFormat: true });
  } catch {
    // The scheduler knows a few forms that cronstrue does not.
    return 'By a cron pattern';
  }
}

/**
 * A step starts over with each hour, day or month. So a step of 45 minutes means minutes 0 and 45,
 * and not every 45 minutes. This writes out each step that does not repeat evenly.
 */
function listed(text: string, position: number): string {
  const field = FIELDS[position];
  if (!field) return text;
  return text.replace(/(?<=^|,)(\*|\d+)\/(\d+)(?=,|$)/g, (whole, start: string, by: string) => {
    const { first, last, isUneven } = field;
    const from = start === '*' ? first : Number(start);
    const step = Number(by);
    const isEven = !isUneven && (last - first + 1) % step === 0 && from - first < step;
    if (step <= 1 || isEven) return whole;
    const count = Math.floor((last - from) / step) + 1;
    return Array.from({ length: count }, (_, index) => from + index * step).join(',');
  });
}
