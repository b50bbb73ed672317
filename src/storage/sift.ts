import { inChunks, mapInParallel } from './parallel.js';

/** More parts than two, as each part that holds a locked record costs a wait. */
const PARTS = 8;
/** So few are quicker written one by one than in two more rounds. */
const FEW = 24;

/**
 * Writes a batch that failed as a whole, in ever smaller parts, until each record at fault is
 * alone. `write` gives the fault that stopped a part, if any, and throws if it is no record's own.
 * Gives the faults by record.
 */
export async function sift<T, Fault>(
  items: readonly T[],
  write: (part: T[]) => Promise<Fault | undefined>,
): Promise<Map<T, Fault>> {
  const faults = new Map<T, Fault>();
  for (let parts = split(items); parts.length > 0;) {
    const smaller = await mapInParallel(parts, async (part) => {
      const fault = await write(part);
      if (fault === undefined) return [];
      if (part.length > 1) return split(part);
      faults.set(part[0]!, fault);
      return [];
    });
    parts = smaller.flat();
  }
  return faults;
}

function split<T>(items: readonly T[]): T[][] {
  return inChunks(items, items.length <= FEW ? 1 : Math.ceil(items.length / PARTS));
}
