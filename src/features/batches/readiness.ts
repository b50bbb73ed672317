import type { BatchRoute } from '../../engine/route.js';
import type { Outline } from '../../storage/extension.js';
import { isMessage, PRIORITIES, priorityOf } from '../../storage/formats.js';
import { ownId } from '../../storage/own-record.js';

/** The records that one claim should lease of a topic that has a batch handler. */
export interface Selection {
  /** How many records the claim should lease. */
  count: number;
  /** The due messages that are too few for a batch, and whose `wait` is not over. */
  unready: Outline[];
  /** The turns and marks that have no slot, and that the claim must skip to fill its last batch. */
  skipped: Outline[];
}

/**
 * Selects the records that fill up to `slots` slots with ready batches. `due` must be in order of
 * time, and is sorted by priority here, as a claim sorts it. Each batch uses one slot, and so does
 * each turn or mark.
 */
export function selectForClaim(
  due: readonly Outline[],
  slots: number,
  { size, wait }: Pick<BatchRoute, 'size' | 'wait'>,
  now: number,
): Selection {
  const rankOf = ({ format }: Outline) => PRIORITIES.indexOf(priorityOf(format));
  const inClaimOrder = due.toSorted((a, b) => rankOf(a) - rankOf(b));
  const messages = inClaimOrder.filter(isMessage);
  const partialBatch = messages.slice(messages.length - (messages.length % size));
  const unready = readyAt(partialBatch, wait) > now ? partialBatch : [];
  const unreadySet = new Set(unready);

  const selection: Selection = { count: 0, unready, skipped: [] };
  let freeSlots = slots;
  let roomInBatch = 0;
  for (const record of inClaimOrder) {
    if (unreadySet.has(record)) continue;
    if (isMessage(record) && roomInBatch > 0) {
      roomInBatch--;
      selection.count++;
    } else if (freeSlots > 0) {
      freeSlots--;
      selection.count++;
      if (isMessage(record)) roomInBatch = size - 1;
    } else if (roomInBatch > 0) {
      selection.skipped.push(record);
    } else {
      break;
    }
  }
  return selection;
}

/**
 * Returns when a batch that is not full may start: `wait` after its earliest message fell due, or 0
 * if `runNow` has ended the wait. Returns `Infinity` for an empty batch.
 */
export function readyAt(
  batch: readonly Pick<Outline, 'dueAt' | 'visibleAt'>[],
  wait: number,
): number {
  if (batch.some(isForcedByRunNow)) return 0;
  return batch.reduce((earliest, { dueAt }) => Math.min(earliest, dueAt + wait), Infinity);
}

/**
 * Returns whether `runNow` has ended the wait of this message's batch. It signals that by setting
 * `visibleAt` to a time before `dueAt`.
 */
export function isForcedByRunNow({
  dueAt,
  visibleAt,
}: Pick<Outline, 'dueAt' | 'visibleAt'>): boolean {
  return visibleAt < dueAt;
}

/** Returns the id of the cell that tells other processes until when a topic's batch is filling. */
export function gatheringIdOf(topic: string): string {
  return ownId('gathering', topic);
}
