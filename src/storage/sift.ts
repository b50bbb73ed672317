import { inChunks, mapInParallel } from './parallel.js';

/**
 * How many parts a batch is split into. Halving would take more rounds, and in each round a part
 * that contains a locked record has to wait for the lock.
 */
const PARTS = 8;
/** Up to this many records are quicker to write one by one than in two more rounds. */
const MAX_ONE_BY_ONE = 24;

/**
 * Writes a batch that failed as a whole in ever smaller parts, until each record that causes a
 * failure is alone. `write` returns the fault that stopped a part, or `undefined` if the part was
 * written. `write` throws if no single record can be the cause. Returns the fault of each record
 * that could not be written.
 */
export async function sift<T, Fault>(
  items: readonly T[],
  write: (part: T[]) => Promise<Fault | undefined>,
): Promise<Map<T, Fault>> {
  const faults = new Map<T, Fault>();
  let parts = split(items);
  while (parts.length > 0) {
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
  return inChunks(items, items.length <= MAX_ONE_BY_ONE ? 1 : Math.ceil(items.length / PARTS));
}
