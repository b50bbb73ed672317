// The methods of the extension that write without leasing: `mark`, `swap` and `amend`.
import type { Amendment, Mark } from '../extension.js';
import { Standing, type MessageRecord } from '../record.js';
import { sift } from '../sift.js';
import type { RecordVersion } from '../storage.js';
import { toFault } from './claimer.js';
import { setOrUnset, specifiedFields, sameSummary, toDocument, sameVersions } from './document.js';
import { isDuplicateId, hasOnlyWriteErrors } from './errors.js';
import { waitForMajority, runRepeatable, writeWithLockTimeout } from './locks.js';
import type { Messages } from './messages.js';

/** The `lockWait` of each part while `sift` searches a batch for locked records. */
const SIFT_WAIT = 10;

/**
 * On a sharded cluster this write may miss a record whose chunk is moving. That record stays as it
 * was, so it is found again later.
 */
export async function mark(
  messages: Messages,
  records: readonly RecordVersion[],
  { from, to, exceptAside, set }: Mark,
): Promise<number> {
  const visibleAt = { $gte: new Date(from), $lte: new Date(to) };
  const standing = exceptAside ? { $ne: Standing.aside } : undefined;
  let marked = 0;
  const write = async (part: readonly RecordVersion[], lockWait?: number) => {
    const updateMany = {
      filter: { ...sameVersions(part), visibleAt, standing },
      update: setOrUnset(specifiedFields(set)),
    };
    const lockTimeout = { lockWait, durable: lockWait === undefined };
    return writeWithLockTimeout(messages, [{ updateMany }], part.length, lockTimeout).then(
      ({ matchedCount }) => {
        marked += matchedCount;
        return undefined;
      },
      toFault,
    );
  };
  if (records.length === 0) return marked;
  const fault = await write(records);
  if (!fault) return marked;
  await sift(records, (part) => write(part, SIFT_WAIT));
  await waitForMajority(messages);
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
  if (!cell || !document) {
    return (await messages.find({ _id }, { projection: { _id: 1 } })).length === 0;
  }
  try {
    const { token, leaseEnd } = cell;
    if (token !== null) Object.assign(document, { token, leaseEnd: new Date(leaseEnd!) });
    await messages.write([{ insertOne: { document } }]);
    return true;
  } catch (error) {
    if (hasOnlyWriteErrors(error) && error.result.getWriteErrors().every(isDuplicateId)) {
      return false;
    }
    throw error;
  }
}

export async function amend(
  messages: Messages,
  amendments: readonly Amendment[],
): Promise<boolean[]> {
  const writes = amendments.map(({ id, version, token, seen, keepsFormat, entries, set }) => {
    const { attempts, visibleAt } = set;
    const filter = {
      _id: id,
      version,
      token: { $eq: token as string },
      ...(seen !== undefined && sameSummary(seen)),
    };
    const update = setOrUnset({
      ...(!keepsFormat && { format: set.format }),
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
  const { matchedCount } = await runRepeatable(messages, amendments, () =>
    writeWithLockTimeout(messages, writes, writes.length),
  );
  if (matchedCount === 0 || matchedCount === writes.length) {
    return writes.map(() => matchedCount > 0);
  }
  // Only some writes matched, and the result does not say which, so read the records.
  const found = await messages.find(
    { _id: { $in: amendments.map(({ id }) => id) } },
    { projection: { version: 1, token: 1, summary: 1 }, batchSize: writes.length + 1 },
  );
  const stored = new Map(found.map((document) => [document._id, document]));
  return amendments.map(({ id, version, token, seen, set }) => {
    const document = stored.get(id);
    if (document?.version !== version) return false;
    if (set.summary) return document.summary?.revision === set.summary.revision;
    // Neither a token nor a revision is used twice. If the record still has those that the write
    // required, it also had them during the write, so the write matched.
    const hasSummary = seen === undefined || document.summary?.revision === seen?.revision;
    return hasSummary && token !== null && document.token === token;
  });
}
