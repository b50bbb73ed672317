// Projections and filters for the fields from which `tiesOf` works out a document's ties.
import type { Freed } from '../extension.js';
import { tiesOf } from '../record.js';
import { toRecord } from './document.js';
import type { MessageDocument, MessageFilter } from './message.schema.js';

export const TIES_PROJECTION = { topic: 1, version: 1, key: 1, standing: 1, terms: 1, summary: 1 };

/**
 * Matches the documents for which `canHaveTies` is false. A `null` also matches a missing field.
 */
export const CANNOT_HAVE_TIES = equalTo({ key: null, terms: null, summary: null });

export function canHaveTies({ key, terms, summary }: MessageDocument): boolean {
  return (key ?? terms ?? summary ?? null) !== null;
}

/** Matches a document for as long as it has the ties that it was read with, or still has none. */
export function sameTies(document: MessageDocument): MessageFilter {
  const { topic, version, key, standing, terms, summary } = document;
  const fields = { topic, key, standing, terms, summary };
  // Ties contain the version only if the record has children, and then it has a `summary`.
  return equalTo(summary ? { ...fields, version } : fields);
}

export function reportTies(document: MessageDocument, freed: Freed | undefined): void {
  const ties = canHaveTies(document) ? tiesOf(toRecord(document)) : undefined;
  if (ties) freed?.(ties);
}

/**
 * Wraps each value in `$eq`, so that a value that was edited by hand is never read as an operator.
 */
function equalTo(fields: Record<string, unknown>): MessageFilter {
  const conditions = Object.entries(fields).map(([name, value]) => [name, { $eq: value ?? null }]);
  return Object.fromEntries(conditions) as MessageFilter;
}
