import { UnfinishedBatch } from '../../core/unfinished-batch.js';
import type { Freed } from '../extension.js';
import { markLeftByRemove } from '../marks.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../retry-on-conflict.js';
import type { RecordVersion } from '../storage.js';
import { repeatUntilNoneMissed } from './cluster/missed-writes.js';
import { sameVersions, toDocument, toRecord } from './document.js';
import { isOutOfTime, writeConcernErrorOf } from './errors.js';
import { waitForMajority, withLockTimeout, hasLockTimeout } from './locks.js';
import { PAUSE_MARKER, type MessageDocument } from './message.schema.js';
import type { Messages } from './messages.js';
import { reportTies, sameOutcome, TIES_PROJECTION } from './ties.js';

const NOT_A_PAUSE_MARKER = { visibleAt: { $ne: PAUSE_MARKER.visibleAt } };
const KEEPS_NO_RESULT = { 'terms.keepResult': { $exists: false } };

/**
 * Deletes one record at a time, because a `deleteMany` does not say which records it found. In a
 * batch, these deletes do not wait for a majority. One final `deleteMany` of the same records does,
 * and it also repeats any delete that a failover has rolled back.
 */
export async function removeRecords(
  messages: Messages,
  ids: readonly string[],
  freed?: Freed,
  now?: number,
): Promise<boolean[]> {
  const eachIsDurable = ids.length === 1 || messages.session !== undefined;
  const stored = new Set(eachIsDurable ? ids : await readExistingIds(messages, ids));
  const existed: boolean[] = [];
  const removedVersions: RecordVersion[] = [];
  let confirmed = eachIsDurable;
  for (const _id of ids) {
    const addResult = (removed: MessageDocument | null) => {
      existed.push(removed !== null);
      if (!removed) return;
      // A mark that has only lost its period keeps its version, and must not be deleted below.
      const isDeleted = now === undefined || removed.terms?.keepResult === undefined;
      if (isDeleted) removedVersions.push({ id: _id, version: removed.version });
      reportTies(removed, freed);
    };
    try {
      const removed = stored.has(_id) ? await removeOne(messages, _id, eachIsDurable, now) : null;
      const mayKeepResult = stored.has(_id) && !removed && now !== undefined;
      addResult(mayKeepResult ? await removeKeepingResult(messages, _id, now) : removed);
    } catch (error) {
      if (!hasLockTimeout(messages) || !isOutOfTime(error)) throw error;
      if (!writeConcernErrorOf(error)) break;
      // The primary has applied the delete, and only the wait for a majority timed out.
      addResult((error as { result: { value?: MessageDocument } }).result.value ?? null);
      confirmed = false;
    }
  }

  // Filter by version. A record that was stored under one of these ids in the meantime must stay,
  // because nobody would report its ties.
  const filter = sameVersions(removedVersions);
  if (!confirmed) {
    await repeatUntilNoneMissed(messages, [filter], () =>
      messages.write([{ deleteMany: { filter } }]),
    );
  }
  if (existed.length === ids.length) return existed;
  await waitForMajority(messages, ids);
  throw new UnfinishedBatch('locked', existed);
}

/** Deletes a record. If `now` is given, it leaves a record with `keepResult` alone. */
function removeOne(messages: Messages, _id: string, durable: boolean, now: number | undefined) {
  const filter = { _id, ...NOT_A_PAUSE_MARKER, ...(now !== undefined && KEEPS_NO_RESULT) };
  return withLockTimeout(messages, 1, { durable }, (lockTimeout) =>
    messages.change(lockTimeout, (collection, options) =>
      collection.findOneAndDelete(filter, { ...options, projection: TIES_PROJECTION }),
    ),
  );
}

/** Carries out `markLeftByRemove`, and returns the document that it has removed, if any. */
function removeKeepingResult(messages: Messages, _id: string, now: number) {
  const attempt = async () => {
    const projection = { journal: 0, report: 0 };
    const [document] = await messages.find({ _id, ...NOT_A_PAUSE_MARKER }, { projection });
    if (!document) return null;
    const record = toRecord(document);
    const mark = markLeftByRemove(record, now);
    if (mark === record) return null;
    const filter = { _id, ...sameOutcome(document) };
    const removed = await withLockTimeout(messages, 1, { durable: true }, (lockTimeout) =>
      messages.change(lockTimeout, (collection, callOptions) => {
        const options = { ...callOptions, projection: TIES_PROJECTION };
        if (!mark) return collection.findOneAndDelete(filter, options);
        return collection.findOneAndReplace(filter, toDocument(mark), options);
      }),
    );
    return removed ?? CONFLICT;
  };
  return retryOnConflict<MessageDocument | null>(attempt, () => throwKeptChanging(_id));
}

async function readExistingIds(messages: Messages, ids: readonly string[]): Promise<string[]> {
  const options = { projection: { _id: 1 }, batchSize: ids.length + 1 };
  return (await messages.find({ _id: { $in: [...ids] } }, options)).map(({ _id }) => _id);
}
