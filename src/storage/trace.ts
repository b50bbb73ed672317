// A record's `trace` says on whose behalf it was stored. It has three parts, each of which may be
// absent: the tags in square brackets, the W3C `traceparent` of the call that stored the message,
// and the headers as JSON. The headers begin at the first `{`.
//
// Tags and headers share this field because every release and every backend stores it as opaque
// text, overwrites it on a replace, and copies it to a dead occurrence. So they need no newer
// format and no column, and an older release cannot leave those of one message on its successor.
import { decodeHeaders, encodeHeaders, type MessageHeaders } from '../core/message/headers.js';
import { isAppTag } from '../core/message/tags.js';

type Traced = { readonly trace?: string | null };

const NO_TAGS: readonly string[] = [];

export function toTrace(
  traceparent: string | null,
  headers?: MessageHeaders,
  tags = NO_TAGS,
): string | null {
  const json = headers && encodeHeaders(headers);
  if (json === undefined && tags.length === 0) return traceparent;
  return encodeTags(tags) + (traceparent ?? '') + (json ?? '');
}

export function traceparentOf(record: Traced): string {
  return String(record.trace).slice(tagsPartOf(record).length).split('{', 1)[0]!;
}

/** Returns the record's headers as they are stored, or `undefined` if it has none. */
export function headersJsonOf({ trace }: Traced): string | undefined {
  if (typeof trace !== 'string') return undefined;
  const start = trace.indexOf('{');
  return start < 0 ? undefined : trace.slice(start);
}

/** Returns a copy of the record's headers, or `undefined` if it has none or they are damaged. */
export function headersOf(record: Traced): MessageHeaders | undefined {
  const json = headersJsonOf(record);
  return json === undefined ? undefined : decodeHeaders(json);
}

/** Returns the tags of a record, those that Pitstop has added included. */
export function tagsOf(record: Traced): readonly string[] {
  const part = tagsPartOf(record);
  return part === '' ? NO_TAGS : decodeTags(part);
}

/** Returns the tags that the app has given a record, without those that Pitstop has added. */
export function appTagsOf(record: Traced): string[] {
  return tagsOf(record).filter(isAppTag);
}

/** Returns the record's trace with `tags` in the place of its own. */
export function traceWithTags(record: Traced, tags: readonly string[]): string | null {
  return encodeTags(tags) + (record.trace ?? '').slice(tagsPartOf(record).length) || null;
}

/** Returns the start of the record's trace that holds its tags, or `''` if it has none. */
export function tagsPartOf({ trace }: Traced): string {
  if (typeof trace !== 'string' || !trace.startsWith('[')) return '';
  return trace.slice(0, trace.indexOf(']') + 1);
}

/** Encodes a tag as base64url, so that it contains none of the characters that divide a trace. */
export function encodeTag(tag: string): string {
  return Buffer.from(tag).toString('base64url');
}

export function encodeTags(tags: readonly string[]): string {
  return tags.length === 0 ? '' : `[${tags.map(encodeTag).join(',')}]`;
}

export function decodeTags(encoded: string): string[] {
  const tags = encoded.slice(1, -1).split(',');
  return tags.map((tag) => Buffer.from(tag, 'base64url').toString());
}

/**
 * Returns the `trace` that a `refresh` leaves on the stored record. Headers and tags belong to the
 * payload that they were stored with, so if either record has any, the given trace replaces the
 * stored one.
 */
export function traceAfterRefresh(stored: Traced, given: Traced): string | null {
  const hasEither = (record: Traced) => Boolean(headersJsonOf(record) ?? tagsPartOf(record));
  return (hasEither(stored) || hasEither(given) ? given.trace : stored.trace) ?? null;
}
