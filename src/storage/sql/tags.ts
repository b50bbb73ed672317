// Tags have no column of their own, so that no table has to be altered for them, and no write has
// to wait for that. A message has them at the start of `trace`, and a history row at the start of
// `details`. In both places they are the text that `encodeTags` gives, such as `[dDo3,dTo0]`, and
// each database indexes an expression that reads that text.
import { decodePayload, encodePayload } from '../../core/message/bson.js';
import type { HistoryRow } from '../history.js';
import { decodeTags, encodeTags } from '../trace.js';
import { sql, type Sql } from './sql.js';

/**
 * A BSON document begins with its length in four bytes. If its first field is the text `tags`, the
 * next six bytes are these: the type of that field, and its name with a closing NUL.
 */
export const TAGS_FIELD = { from: 5, length: 6, hex: '027461677300' };
/** The position of that field's text, counted from 1. The text's own length comes before it. */
export const TAGS_TEXT_FROM = TAGS_FIELD.from + TAGS_FIELD.length + 4;

/** Builds the condition that a message with this `trace` has tags. */
export function hasTags(trace = sql`trace`): Sql {
  return sql`${trace} LIKE '[%'`;
}

export function encodeDetails({ tags, details }: HistoryRow): Uint8Array {
  return encodePayload(tags?.length ? { tags: encodeTags(tags), ...details } : (details ?? {}));
}

export function decodeDetails(bytes: Uint8Array): Pick<HistoryRow, 'details' | 'tags'> {
  const decoded = decodePayload(bytes);
  if (typeof decoded?.tags !== 'string') return { details: decoded };
  const { tags, ...details } = decoded;
  return { details, tags: decodeTags(tags) };
}
