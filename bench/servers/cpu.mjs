import { existsSync, readdirSync, readFileSync } from 'node:fs';

/** Linux counts in hundredths of a second. */
const TICK = 10_000;

/** The microseconds of CPU that these programs have used, of those that this process started. Linux only. */
export function cpuOf(...programs) {
  if (!existsSync('/proc/self/stat')) return NaN;
  const all = new Map(readdirSync('/proc').flatMap(describe));
  const isOwn = (each) => each && (each.parent === process.pid || isOwn(all.get(each.parent)));
  return [...all.values()]
    .filter((each) => programs.includes(each.name) && isOwn(each))
    .reduce((sum, { ticks }) => sum + ticks * TICK, 0);
}

function describe(pid) {
  try {
    const [, name, rest] = /^\d+ \((.*)\) (.*)/.exec(readFileSync(`/proc/${pid}/stat`, 'utf8'));
    const fields = rest.split(' ').map(Number);
    // Its own time, and that of the children that it has outlived.
    const ticks = fields.slice(11, 15).reduce((sum, each) => sum + each);
    return /^\d/.test(pid) ? [[Number(pid), { name, parent: fields[1], ticks }]] : [];
  } catch {
    return [];
  }
}
