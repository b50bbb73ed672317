// Projections and filters for the fields from which `tiesOf` works out a document's ties.
import { NEVER } from '../../core/schedule/schedule.js';
import type { Freed } from '../extension.js';
import { Format } from '../formats.js';
import { tiesOf } from '../record.js';
import { toNumber, toRecord } from './document.js';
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

/**
 * Like `sameTies`. A document with `keepResult` must also be as it was read in all that decides
 * which outcome its removal keeps: it is the same version, has not become a mark, and is as dead or
 * alive.
 */
export function sameOutcome(document: MessageDocument): MessageFilter {
  const ties = sameTies(document);
  if (document.terms?.keepResult === undefined) return ties;
  const dead = { $gte: new Date(NEVER) };
  const isMark = toNumber(document.format) === Format.mark;
  return {
    ...ties,
    version: { $eq: document.version },
    format: isMark ? Format.mark : { $ne: Format.mark },
    visibleAt: Number(document.visibleAt) >= NEVER ? dead : { $not: dead },
  };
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
