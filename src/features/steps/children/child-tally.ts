// A parent's summary has a tally of its children, so that neither the start nor the end of a child
// needs to read the parent's payload and journal. Those grow with the number of children.
import { sizeOf } from '../../../core/message/bson.js';
import type { ChildTally, Entry, Summary } from '../../../storage/journal.js';
import type { BriefRecord, MessageRecord } from '../../../storage/record.js';
import { bytesBesidePayload } from '../size-limits.js';

/**
 * Returns `summary` with the tally of the latest `children` wait, as it is once `entries` are
 * appended to `record`. It also drops the fields that are `undefined`.
 */
export function withTally(
  summary: Summary,
  record: MessageRecord,
  entries: readonly Entry[],
): Summary {
  const tally = summary.hasChildren ? countChildren(summary.revision, record, entries) : undefined;
  const fields = Object.entries({ ...summary, tally }).filter(([, value]) => value !== undefined);
  return { ...Object.fromEntries(fields), revision: summary.revision };
}

/** Returns the parent's tally, if that is up to date and is about the wait of this name. */
export function tallyOf({ summary }: BriefRecord, name: string): ChildTally | undefined {
  const tally = summary?.tally;
  return tally && tally.revision === summary.revision && tally.name === name ? tally : undefined;
}

export function hasEnded({ ended }: ChildTally, index: number): boolean {
  return (BigInt(`0x${ended}`) & bitOf(index)) !== 0n;
}

export function haveAllEnded({ ended, count }: ChildTally): boolean {
  return BigInt(`0x${ended}`) === bitOf(count) - 1n;
}

/** Returns the tally with these entries counted. */
export function addToTally(tally: ChildTally, entries: readonly Entry[]): ChildTally {
  let ended = BigInt(`0x${tally.ended}`);
  let { size } = tally;
  for (const entry of entries) {
    size += sizeOf(entry);
    if (entry.kind === 'child' && entry.name === tally.name) ended |= bitOf(entry.index);
  }
  return { ...tally, ended: ended.toString(16), size };
}

/** Returns `undefined` if no child is outstanding, as no tally is needed then. */
function countChildren(revision: string, record: MessageRecord, entries: readonly Entry[]) {
  const journal = [...(record.journal ?? []), ...entries];
  const wait = journal.findLast((entry) => entry.kind === 'wait');
  if (!wait?.children) return undefined;
  const size = sizeOf(record.payload) + bytesBesidePayload({ ...record, journal: [] });
  const empty = { revision, name: wait.name, count: wait.children, ended: '0', size };
  const tally = addToTally(empty, journal);
  return haveAllEnded(tally) ? undefined : tally;
}

function bitOf(index: number): bigint {
  return 1n << BigInt(index);
}
