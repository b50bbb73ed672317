// Helpers for the tests of journals that continue in the journal table.
import { Format, withExtendedJournal } from '../../../src/storage/formats.js';
import type { Entry } from '../../../src/storage/journal.js';
import type { MessageRecord } from '../../../src/storage/record.js';
import { LONG_JOURNAL_BYTES } from '../../../src/storage/sql/long-journal.js';
import type { PitstopStorage } from '../../../src/storage/storage.js';
import { NOW, putOf, record } from '../../../src/testing/conformance/records.js';

export function step(name: string, bytes = 0): Entry {
  return { kind: 'step', name, at: NOW, value: Buffer.alloc(bytes, name) };
}

/** Builds an amendment with the format that the message was stored in, as after a stale read. */
export function amendmentOf({ id, version, token, format }: MessageRecord, entries: Entry[]) {
  return { id, version, token, entries, set: { format } };
}

/** Appends entries to the stored message, and to `message.journal`, which tests expect to read. */
export async function append(storage: PitstopStorage, message: MessageRecord, ...entries: Entry[]) {
  expect(await storage.amend([amendmentOf(message, entries)])).toEqual([true]);
  message.journal = [...(message.journal ?? []), ...entries];
}

/** Stores a message whose column `journal` is long, and which has no parts. */
export async function storeLong(storage: PitstopStorage, id: string, fields = {}) {
  const message = record(id, { format: Format.extended, ...fields });
  await storage.put([putOf(message)], NOW);
  await append(storage, message, step('long', LONG_JOURNAL_BYTES));
  return message;
}

/** Appends until an append has become a part. PostgreSQL creates the table in the background. */
export async function appendUntilPart(storage: PitstopStorage, message: MessageRecord) {
  do {
    await append(storage, message, step(`step ${message.journal.length}`));
  } while ((await storage.getBrief(message.id)).format !== withExtendedJournal(message.format));
}

export async function storeWithPart(storage: PitstopStorage, id: string, fields = {}) {
  const message = await storeLong(storage, id, fields);
  await appendUntilPart(storage, message);
  return message;
}

export function namesIn({ journal }: Pick<MessageRecord, 'journal'>): string[] {
  return journal.map(({ name }) => name);
}
