// The updates that put a new version in a record's place, and leave any lease as it is.
import { FORMAT } from '../formats.js';
import type { Put, RecordVersion } from '../storage.js';
import { toDocument, unchanged } from './document.js';
import type { MessageDocument, MessageWrite } from './message.schema.js';

const keepingLease = (document: unknown, visibleAt: unknown) => ({
  $mergeObjects: [
    document,
    { token: '$token', leaseEnd: '$leaseEnd', visibleAt: { $max: [visibleAt, '$leaseEnd'] } },
  ],
});

export function replacing(document: MessageDocument) {
  return [{ $replaceWith: keepingLease({ $literal: document }, document.visibleAt) }];
}

/** One statement, which costs the server under half of what one for each does. `seen` is what they replace. */
export function replacingAll(puts: readonly Put[], seen: readonly RecordVersion[]): MessageWrite {
  const documents = puts.map(({ record }) => toDocument(record));
  const place = { $indexOfArray: [{ $literal: documents.map(({ _id }) => _id) }, '$_id'] };
  const vars = { own: { $arrayElemAt: [{ $literal: documents }, place] } };
  const update = [
    { $replaceWith: { $let: { vars, in: keepingLease('$$own', '$$own.visibleAt') } } },
  ];
  return { updateMany: { filter: { ...unchanged(seen), format: FORMAT }, update } };
}
