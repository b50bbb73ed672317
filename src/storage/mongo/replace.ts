// The updates that replace a record with a new version, and keep any lease that it has.
import { FORMAT } from '../formats.js';
import type { Put, RecordVersion } from '../storage.js';
import { toDocument, sameVersions } from './document.js';
import type { MessageDocument, MessageWrite } from './message.schema.js';

const keepingLease = (document: unknown, visibleAt: unknown) => ({
  $mergeObjects: [
    document,
    { token: '$token', leaseEnd: '$leaseEnd', visibleAt: { $max: [visibleAt, '$leaseEnd'] } },
  ],
});

export function replaceUpdate(document: MessageDocument) {
  return [{ $replaceWith: keepingLease({ $literal: document }, document.visibleAt) }];
}

/**
 * Returns one statement that replaces many plain records, which costs the server less than half as
 * much as a statement for each. `seen` lists the versions that the puts replace.
 */
export function replaceManyWrite(
  puts: readonly Put[],
  seen: readonly RecordVersion[],
): MessageWrite {
  const documents = puts.map(({ record }) => toDocument(record));
  const position = { $indexOfArray: [{ $literal: documents.map(({ _id }) => _id) }, '$_id'] };
  const vars = { own: { $arrayElemAt: [{ $literal: documents }, position] } };
  const update = [
    { $replaceWith: { $let: { vars, in: keepingLease('$$own', '$$own.visibleAt') } } },
  ];
  return { updateMany: { filter: { ...sameVersions(seen), format: FORMAT }, update } };
}
