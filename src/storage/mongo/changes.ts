// The writes of the extension that are not leases.
import type { Amendment, Mark } from '../extension.js';
import type { MessageRecord } from '../record.js';
import { sift } from '../sift.js';
import type { RecordVersion } from '../storage.js';
import { toFault } from './claimer.js';
import { assign, givenOf, sameSummary, toDocument, unchanged } from './document.js';
import { isDuplicateId, listsFailures } from './errors.js';
import { catchUp, repeatable, writeWithLockTimeout } from './locks.js';
import type { Messages } from './messages.js';

const SIFT_WAIT = 10;

/** What it misses on a cluster stays as it was, and is met again. */
export async function mark(
  messages: Messages,
  records: readonly RecordVersion[],
  { from, to, set }: Mark,
): Promise<number> {
  const visibleAt = { $gte: new Date(from), $lte: new Date(to) };
  let marked = 0;
  const write = async (part: readonly RecordVersion[], lockWait?: number) => {
    const updateMany = { filter: { ...unchanged(part), visibleAt }, update: assign(givenOf(set)) };
    const lockTimeout = { lockWait, durable: lockWait === undefined };
    return writeWithLockTimeout(messages, [{ updateMany }], part.length, lockTimeout).then(
      ({ matchedCount }) => void (marked += matchedCount),
      toFault,
    );
  };
  if (records.length === 0 || !(await write(records))) return marked;
  await sift(records, (part) => write(part, SIFT_WAIT));
  await catchUp(messages);
  return marked;
}

export async function swap(
  messages: Messages,
  _id: string,
  seen: string | null,
  cell: MessageRecord | null,
): Promise<boolean> {
  const document = cell && toDocument(cell);
  if (seen !== null) {
    const filter = { _id, version: seen };
    const { matchedCount, deletedCount } = await messages.write([
      document ? { updateOne: { filter, update: { $set: document } } } : { deleteOne: { filter } },
    ]);
    return matchedCount + deletedCount > 0;
  }
  if (!document) return (await messages.find({ _id }, { projection: { _id: 1 } })).length === 0;
  try {
    await messages.write([{ insertOne: { document } }]);
    return true;
  } catch (error) {
    if (listsFailures(error) && error.result.getWriteErrors().every(isDuplicateId)) return false;
    throw error;
  }
}

export async function amend(
  messages: Messages,
  amendments: readonly Amendment[],
): Promise<boolean[]> {
  const writes = amendments.map(({ id, version, token, seen, entries, set }) => {
    const { attempts, visibleAt } = set;
    const filter = {
      ...{ _id: id, version, token: { $eq: token as string } },
      ...(seen !== undefined && sameSummary(seen)),
    };
    const update = assign({
      format: set.format,
      ...(set.summary && { summary: set.summary }),
      ...(set.report && { report: set.report }),
      ...(attempts !== undefined && { attempts, lastError: undefined }),
      ...(visibleAt !== undefined && {
        visibleAt: new Date(visibleAt),
        token: undefined,
        leaseEnd: undefined,
      }),
    });
    if (entries.length > 0) update.$push = { journal: { $each: [...entries] } };
    return { updateOne: { filter, update } };
  });
  const { matchedCount } = await repeatable(messages, amendments, () =>
    writeWithLockTimeout(messages, writes, writes.length),
  );
  if (matchedCount === 0 || matchedCount === writes.length)
    return writes.map(() => matchedCount > 0);
  const found = await messages.find(
    { _id: { $in: amendments.map(({ id }) => id) } },
    { projection: { version: 1, token: 1, summary: 1 }, batchSize: writes.length + 1 },
  );
  const stored = new Map(found.map((document) => [document._id, document]));
  return amendments.map(({ id, version, token, seen, set }) => {
    const document = stored.get(id);
    if (document?.version !== version) return false;
    if (set.summary) return document.summary?.revision === set.summary.revision;
    // A lease that is still held was held at the write.
    return seen === undefined && token !== null && document.token === token;
  });
}
