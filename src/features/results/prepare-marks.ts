import type { StoreCheck } from '../../producer/producer.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { tagsInheritedFrom } from '../../storage/lineage.js';
import { traceWithTags } from '../../storage/trace.js';

/**
 * Returns the check for a message that will leave a mark. It refuses `keepResult` on a backend that
 * cannot keep results. It also adds the message's key to its tags, because a mark has no key, and
 * `purge` must still find the mark by that key.
 */
export function prepareMarks(storage: StorageAdapter): StoreCheck {
  return ({ record }) => {
    const { terms, key } = record;
    if (terms?.keepResult !== undefined) storage.require('results', '`keepResult`');
    const leavesMark = (terms?.keepResult ?? terms?.markedUntil) !== undefined;
    if (leavesMark && key !== undefined && storage.supports.tags) {
      record.trace = traceWithTags(record, tagsInheritedFrom(record));
    }
  };
}
