export const LOCAL_ZONE = new Intl.DateTimeFormat().resolvedOptions().timeZone;

const STYLES = {
  full: { dateStyle: 'medium', timeStyle: 'medium' },
  clock: { timeStyle: 'short' },
  day: { month: 'short', day: 'numeric' },
  dayAndClock: { month: 'short', day: 'numeric', hour: '2-digit', minute: '2-digit' },
} as const;

export type TimeStyle = keyof typeof STYLES;

// Formatters are cached, as they are slow to create, and the page formats a hundred times a second.
const formatters = new Map<string, Intl.DateTimeFormat>();

export function formatTime(at: string | number, timeZone: string, style: TimeStyle): string {
  const key = `${style} ${timeZone}`;
  const formatter =
    formatters.get(key) ??
    new Intl.DateTimeFormat(undefined, { ...STYLES[style], timeZone, hourCycle: 'h23' });
  formatters.set(key, formatter);
  return formatter.format(new Date(at));
}

const UNITS = [
  ['y', 31_536_000],
  ['d', 86_400],
  ['h', 3_600],
  ['m', 60],
  ['s', 1],
] as const;

/** Formats a duration in its two largest units, such as `2h 5m`. */
export function formatSpan(ms: number): string {
  let left = Math.floor(Math.max(0, ms) / 1000);
  const first = UNITS.findIndex(([, size]) => left >= size);
  if (first < 0) return '0s';

  const parts = UNITS.slice(first, first + 2).map(([unit, size]) => {
    const amount = Math.floor(left / size);
    left %= size;
    return amount > 0 ? `${amount}${unit}` : '';
  });
  return parts.join(' ').trim();
}

/** Like `formatSpan`, but precise enough for the duration of a handler. */
export function formatLength(ms: number): string {
  if (ms < 1000) return `${ms}ms`;
  return ms < 10_000 ? `${Number((ms / 1000).toFixed(1))}s` : formatSpan(ms);
}

export function formatRelative(at: string, now: number): string {
  const ahead = Date.parse(at) - now;
  if (Math.abs(ahead) < 1000) return 'now';
  return ahead > 0 ? `in ${formatSpan(ahead)}` : `${formatSpan(-ahead)} ago`;
}

const numbers = new Intl.NumberFormat();

export const formatCount = (count: number) => numbers.format(count);

export const counted = (count: number, noun: string) =>
  `${formatCount(count)} ${noun}${count === 1 ? '' : 's'}`;
