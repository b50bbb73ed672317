// A `deleteMany` does not say which documents it found, and the ties of each deleted document must
// be reported. So only documents with no ties are deleted together, each on condition that it still
// has none. Every other document gets its own write.
import type { Freed } from '../extension.js';
import { markLeftBy } from '../marks.js';
import { mapInParallel } from '../parallel.js';
import { tiesOf, type MessageRecord } from '../record.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../retry-on-conflict.js';
import type { Filter } from '../storage.js';
import { repeatUntilNoneMissed } from './cluster/missed-writes.js';
import { toDocument, toRecord } from './document.js';
import type { MessageDocument, MessageFilter, MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';
import { CHUNK, stillMatching, toFilter } from './queries.js';
import { CANNOT_HAVE_TIES, canHaveTies, reportTies, sameOutcome, TIES_PROJECTION } from './ties.js';

/** The fields from which `markLeftBy` makes a mark are read too. */
const PROJECTION = {
  ...TIES_PROJECTION,
  format: 1,
  dueAt: 1,
  visibleAt: 1,
  lastError: 1,
  trace: 1,
};

export async function removeMatching(
  messages: Messages,
  filter: Filter,
  now: number,
  freed?: Freed,
): Promise<number> {
  // Each write names its own ids, and need not repeat the filter's whole list.
  const condition = stillMatching(toFilter({ ...filter, ids: undefined }, now));
  const markOf = (document: MessageDocument) =>
    filter.leavesNoMark ? undefined : markLeftBy(toRecord(document), now);
  const removal = new Removal(messages, condition, markOf, freed);
  const chunks = messages.scan(toFilter(filter, now), { projection: PROJECTION, batchSize: CHUNK });
  let removed = 0;
  for await (const chunk of chunks) removed += await removal.removeChunk(chunk);
  return removed;
}

/**
 * Removes documents that were read earlier, if they still match `condition`. Each method that
 * removes returns the number of documents that it removed.
 */
class Removal {
  constructor(
    private readonly messages: Messages,
    private readonly condition: MessageFilter,
    private readonly markOf: (document: MessageDocument) => MessageRecord | undefined,
    private readonly freed: Freed | undefined,
  ) {}

  /** If a document has changed since it was read, this reads it again and decides afresh. */
  async removeChunk(chunk: MessageDocument[]): Promise<number> {
    let pending = chunk;
    let removed = 0;
    const attempt = async () => {
      const count = await this.removeAsRead(pending);
      removed += count;
      if (count >= pending.length) return removed;
      const options = { projection: PROJECTION, batchSize: pending.length + 1 };
      pending = await this.messages.find(this.filterForAll(pending), options);
      return pending.length > 0 ? CONFLICT : removed;
    };
    return retryOnConflict(attempt, () => throwKeptChanging(pending[0]!._id));
  }

  private async removeAsRead(documents: MessageDocument[]): Promise<number> {
    const together: MessageDocument[] = [];
    const alone: MessageDocument[] = [];
    for (const document of documents) {
      if (this.needsOwnWrite(document)) alone.push(document);
      else together.push(document);
    }
    const deleted = await this.deleteTogether(together);
    const counts = await mapInParallel(alone, (document) => this.removeAlone(document));
    return counts.reduce((sum, count) => sum + count, deleted);
  }

  private needsOwnWrite(document: MessageDocument): boolean {
    if (!canHaveTies(document)) return false;
    return tiesOf(toRecord(document)) !== undefined || this.markOf(document) !== undefined;
  }

  private async deleteTogether(documents: MessageDocument[]): Promise<number> {
    if (documents.length === 0) return 0;
    const { messages } = this;
    const withoutTies = documents.filter((document) => !canHaveTies(document));
    const stillWithoutTies = { ...this.filterForAll(withoutTies), ...CANNOT_HAVE_TIES };
    const writes: MessageWrite[] = [{ deleteMany: { filter: stillWithoutTies } }];
    for (const document of documents.filter(canHaveTies)) {
      writes.push({ deleteOne: { filter: this.filterAsRead(document) } });
    }
    const { deletedCount } = await repeatUntilNoneMissed(messages, [stillWithoutTies], () =>
      messages.write(writes),
    );
    return deletedCount;
  }

  private async removeAlone(document: MessageDocument): Promise<number> {
    const filter = this.filterAsRead(document);
    const mark = this.markOf(document);
    const removed = await this.messages.change({}, (collection, callOptions) => {
      const options = { ...callOptions, projection: TIES_PROJECTION };
      if (!mark) return collection.findOneAndDelete(filter, options);
      // Keep the stored `_id`: it cannot change, and one that was entered by hand may not be text.
      const replacement = { ...toDocument(mark), _id: document._id };
      return collection.findOneAndReplace(filter, replacement, options);
    });
    if (removed) reportTies(removed, this.freed);
    this.messages.deadline?.progressed();
    return removed ? 1 : 0;
  }

  private filterForAll(documents: MessageDocument[]): MessageFilter {
    return { _id: { $in: documents.map(({ _id }) => _id) }, ...this.condition };
  }

  /** Returns a filter for this document, if it would still leave the same ties and mark. */
  private filterAsRead(document: MessageDocument): MessageFilter {
    return { _id: document._id, ...sameOutcome(document), ...this.condition };
  }
}
