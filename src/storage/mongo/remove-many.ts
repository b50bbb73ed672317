// A delete of many documents does not say which it found. So only documents with no ties go
// together, each on condition that it still has none, and every other goes in a write of its own.
import type { Freed } from '../extension.js';
import { markLeftBy } from '../marks.js';
import { mapInParallel } from '../parallel.js';
import { tiesOf } from '../record.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../retry-on-conflict.js';
import type { Filter } from '../storage.js';
import { repeatUntilNoneMissed } from './cluster/missed-writes.js';
import { toDocument, toRecord } from './document.js';
import type { MessageDocument, MessageFilter, MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';
import { CHUNK, stillMatching, toFilter } from './queries.js';
import { CANNOT_HAVE_TIES, canHaveTies, sameTies, tellFreed, TIES_PROJECTION } from './ties.js';

/** A mark keeps the `dueAt` of its message. */
const PROJECTION = { ...TIES_PROJECTION, dueAt: 1 };

export async function removeMatching(
  messages: Messages,
  filter: Filter,
  now: number,
  freed?: Freed,
): Promise<number> {
  // Each write names its own ids, and need not repeat the filter's whole list.
  const condition = stillMatching(toFilter({ ...filter, ids: undefined }, now));
  const removal = new Removal(messages, condition, now, freed);
  const chunks = messages.scan(toFilter(filter, now), { projection: PROJECTION, batchSize: CHUNK });
  let removed = 0;
  for await (const chunk of chunks) removed += await removal.removeChunk(chunk);
  return removed;
}

/** Removes documents that were read, if they still meet `condition`. Each method gives how many. */
class Removal {
  constructor(
    private readonly messages: Messages,
    private readonly condition: MessageFilter,
    private readonly now: number,
    private readonly freed: Freed | undefined,
  ) {}

  /** A document that has changed since it was read is read again, and judged as it then is. */
  async removeChunk(chunk: MessageDocument[]): Promise<number> {
    let open = chunk;
    let removed = 0;
    const attempt = async () => {
      const count = await this.removeAsRead(open);
      removed += count;
      if (count >= open.length) return removed;
      const options = { projection: PROJECTION, batchSize: open.length + 1 };
      open = await this.messages.find(this.among(open), options);
      return open.length > 0 ? CONFLICT : removed;
    };
    return retryOnConflict(attempt, () => throwKeptChanging(open[0]!._id));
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
    const record = toRecord(document);
    return tiesOf(record) !== undefined || markLeftBy(record, this.now) !== undefined;
  }

  private async deleteTogether(documents: MessageDocument[]): Promise<number> {
    if (documents.length === 0) return 0;
    const { messages } = this;
    const bare = documents.filter((document) => !canHaveTies(document));
    const stillBare = { ...this.among(bare), ...CANNOT_HAVE_TIES };
    const writes: MessageWrite[] = [{ deleteMany: { filter: stillBare } }];
    for (const document of documents.filter(canHaveTies)) {
      writes.push({ deleteOne: { filter: this.asRead(document) } });
    }
    const { deletedCount } = await repeatUntilNoneMissed(messages, [stillBare], () =>
      messages.write(writes),
    );
    return deletedCount;
  }

  private async removeAlone(document: MessageDocument): Promise<number> {
    const filter = this.asRead(document);
    const mark = markLeftBy(toRecord(document), this.now);
    const removed = await this.messages.change({}, (collection, own) => {
      const options = { ...own, projection: TIES_PROJECTION };
      if (!mark) return collection.findOneAndDelete(filter, options);
      // An `_id` cannot change, and one that was typed in by hand may not be text.
      const replacement = { ...toDocument(mark), _id: document._id };
      return collection.findOneAndReplace(filter, replacement, options);
    });
    if (removed) tellFreed(removed, this.freed);
    this.messages.deadline?.progressed();
    return removed ? 1 : 0;
  }

  private among(documents: MessageDocument[]): MessageFilter {
    return { _id: { $in: documents.map(({ _id }) => _id) }, ...this.condition };
  }

  private asRead(document: MessageDocument): MessageFilter {
    return { _id: document._id, ...sameTies(document), ...this.condition };
  }
}
