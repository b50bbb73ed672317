import type { BatchRoute } from '../../engine/route.js';
import type { Outline } from '../../storage/extension.js';
import { isMessage, PRIORITIES, priorityOf } from '../../storage/formats.js';
import { ownId } from '../../storage/own-record.js';

/** What a claim is to take of a topic whose handler takes batches. */
export interface Selection {
  /** How many records the claim is to lease. */
  count: number;
  /** The due messages that are too few for a batch, and whose `wait` is not over. */
  unready: Outline[];
  /** The turns and marks for which there is no slot. */
  skipped: Outline[];
}

/** `due` are the due records in order of time. Each batch fills a slot, and so does each turn. */
export function selectForClaim(
  due: readonly Outline[],
  slots: number,
  { size, wait }: Pick<BatchRoute, 'size' | 'wait'>,
  now: number,
): Selection {
  const rankOf = ({ format }: Outline) => PRIORITIES.indexOf(priorityOf(format));
  const inClaimOrder = due.toSorted((a, b) => rankOf(a) - rankOf(b));
  const messages = inClaimOrder.filter(isMessage);
  const rest = messages.slice(messages.length - (messages.length % size));
  const unready = readyAt(rest, wait) > now ? rest : [];
  const left = new Set(unready);

  const gathering: Selection = { count: 0, unready, skipped: [] };
  let freeSlots = slots;
  let roomInBatch = 0;
  for (const record of inClaimOrder) {
    if (left.has(record)) continue;
    if (isMessage(record) && roomInBatch > 0) {
      roomInBatch--;
      gathering.count++;
    } else if (freeSlots > 0) {
      freeSlots--;
      gathering.count++;
      if (isMessage(record)) roomInBatch = size - 1;
    } else if (roomInBatch > 0) {
      gathering.skipped.push(record);
    } else {
      break;
    }
  }
  return gathering;
}

/** Gives when a batch that is not full may go. */
export function readyAt(
  batch: readonly Pick<Outline, 'dueAt' | 'visibleAt'>[],
  wait: number,
): number {
  if (batch.some(isForcedByRunNow)) return 0;
  return batch.reduce((earliest, { dueAt }) => Math.min(earliest, dueAt + wait), Infinity);
}

/** `runNow` ends the wait of a batch by making one of its messages visible before it was due. */
export function isForcedByRunNow({
  dueAt,
  visibleAt,
}: Pick<Outline, 'dueAt' | 'visibleAt'>): boolean {
  return visibleAt < dueAt;
}

/** Gives the id of the cell that tells other processes that the topic's messages wait on purpose. */
export function gatheringIdOf(topic: string): string {
  return ownId('gathering', topic);
}
