import { sizeOf } from '../../core/message/bson.js';
import { markVersionOf } from '../marks.js';
import type { Settlement } from '../storage.js';
import { progressUpdate } from './document.js';

/** A mark with a larger payload gets a statement of its own, so that no statement is too large. */
const MAX_SHARED_PAYLOAD = 2_048;
/** The fields in which marks that share a statement may differ. */
const OWN_FIELDS = ['dueAt', 'visibleAt', 'message', 'version'];

/** Returns a value that two settlements share only if `marksUpdate` can write both their marks. */
export function sameMarkKey(settlement: Settlement): unknown {
  const { token, progress, markPayload } = settlement;
  if (sizeOf(markPayload) > MAX_SHARED_PAYLOAD) return settlement;
  return `${token} marks ${JSON.stringify({ ...progress, dueAt: 0, visibleAt: 0 })}`;
}

/**
 * Returns one update that turns the records of these settlements into marks, each with its own
 * payload and times. That costs the server far less than a statement for each record.
 */
export function marksUpdate(settlements: readonly Settlement[]) {
  const updates = settlements.map((each) =>
    progressUpdate(each.progress!, { message: each.markPayload!, version: markVersionOf(each) }),
  );
  const first = updates[0]!;
  if (updates.length === 1) return first;

  const position = { $indexOfArray: [{ $literal: settlements.map(versionOf) }, '$version'] };
  const fields = Object.entries(first.$set!).map(([name, value]) => {
    if (!OWN_FIELDS.includes(name)) return [name, { $literal: value as unknown }];
    const values = updates.map(({ $set }) => $set![name] as unknown);
    return [name, { $arrayElemAt: [{ $literal: values }, position] }];
  });
  return [{ $set: Object.fromEntries(fields) as object }, { $unset: Object.keys(first.$unset!) }];
}

function versionOf({ version }: Settlement): string {
  return version;
}
