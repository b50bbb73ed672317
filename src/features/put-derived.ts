import { sizeOf } from '../core/message/bson.js';
import type { Scope } from '../engine/pipeline.js';
import { dequeueBatch, weightOf } from '../requests/batch-size.js';
import type { StorageAdapter } from '../storage/adapter.js';
import type { MessageRecord } from '../storage/record.js';

/**
 * Stores the records that a commit hook has derived from its endings, in order. A record that an
 * earlier try has stored is left as it is. Set `areNew` only if no such try can have been applied.
 */
export async function putDerived(
  storage: StorageAdapter,
  records: readonly MessageRecord[],
  now: number,
  { session, deadline }: Scope,
  areNew = false,
): Promise<void> {
  const queue = records.map((record) => ({
    record,
    ifExists: 'keep' as const,
    onlyNew: true,
    fresh: areNew,
    weight: weightOf(sizeOf(record.payload)),
  }));
  while (queue.length > 0) {
    for (const answer of await storage.put(dequeueBatch(queue), now, session, deadline)) {
      if (answer.action === 'fail') throw answer.error;
    }
  }
}
