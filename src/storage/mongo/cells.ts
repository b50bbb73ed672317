// The methods that read and write many cells in one request: `getMany` and `swapMany`.
import type { Swap } from '../extension.js';
import type { MessageRecord } from '../record.js';
import { toDocument, toRecord } from './document.js';
import { hasOnlyWriteErrors, isDuplicateId } from './errors.js';
import type { MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';

export async function getMany(
  messages: Messages,
  ids: readonly string[],
): Promise<MessageRecord[]> {
  const found = await messages.find({ _id: { $in: [...ids] } }, { batchSize: ids.length + 1 });
  return found.map(toRecord);
}

export async function swapMany(messages: Messages, swaps: readonly Swap[]): Promise<boolean[]> {
  if (swaps.length === 0) return [];
  const result = await messages.write(swaps.map(toWrite)).catch((error) => {
    const wereIdsTaken =
      hasOnlyWriteErrors(error) && error.result.getWriteErrors().every(isDuplicateId);
    if (!wereIdsTaken) throw error;
    return error.result;
  });
  const written = result.insertedCount + result.matchedCount + result.deletedCount;
  if (written === 0 || written === swaps.length) return swaps.map(() => written > 0);

  // Only some writes matched, and the result does not say which, so read the versions.
  const found = await messages.find(
    { _id: { $in: swaps.map(({ id }) => id) } },
    { projection: { version: 1 }, batchSize: swaps.length + 1 },
  );
  const versions = new Map(found.map(({ _id, version }) => [_id, version]));
  return swaps.map(({ id, cell }) => versions.get(id) === cell?.version);
}

function toWrite({ id, seen, cell }: Swap): MessageWrite {
  if (seen === null) return { insertOne: { document: toDocument(cell) } };
  const filter = { _id: id, version: seen };
  if (!cell) return { deleteOne: { filter } };
  return { updateOne: { filter, update: { $set: toDocument(cell) } } };
}
