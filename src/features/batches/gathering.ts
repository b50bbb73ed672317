import { RESERVED_PREFIX } from '../../core/message/id.js';
import type { BatchRoute } from '../../engine/route.js';
import type { Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';

/** What a claim is to take of a topic whose handler takes batches. */
export interface Gathering {
  /** How many records. */
  count: number;
  /** Those that are due, but too few for a batch that has yet to wait. */
  unripe: Outline[];
  /** When there may be more to take. */
  lookAt: number;
}

/** `first` are the earliest that a claim could take. A turn fills a slot, and so does each batch. */
export function gather(
  first: readonly Outline[],
  slots: number,
  { size, wait }: BatchRoute,
  now: number,
): Gathering {
  let [count, free] = [0, slots];
  let open: Outline[] = [];
  for (const record of first.filter(({ visibleAt }) => visibleAt <= now)) {
    // A mark is claimed as a turn is, and is in no batch either.
    const isTurn = record.format === Format.turn || record.format === Format.mark;
    if ((isTurn || open.length === 0) && free-- <= 0) {
      if (open.length === 0) break;
      if (isTurn) continue;
    }
    count++;
    if (!isTurn && open.push(record) === size) open = [];
  }
  const ripe = ripeAt(open, wait);
  const unripe = ripe > now ? open : [];
  const coming = first.find(({ visibleAt }) => visibleAt > now)?.visibleAt ?? Infinity;
  return { count: count - unripe.length, unripe, lookAt: Math.min(ripe, coming) };
}

/** When a batch that is not full may go. */
export function ripeAt(batch: readonly { dueAt: number }[], wait: number): number {
  return batch.reduce((earliest, { dueAt }) => Math.min(earliest, dueAt + wait), Infinity);
}

/** Of the cell that tells other processes that the topic's messages wait on purpose. */
export function gatheringIdOf(topic: string): string {
  return `${RESERVED_PREFIX}gathering:${topic}`;
}
