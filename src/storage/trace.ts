// A record's `trace` says which call stored it. It is that call's W3C `traceparent`, followed by
// the message's headers as JSON. Either part may be absent, and the headers begin at the first `{`.
//
// The headers share this field because every release and every backend stores it as opaque text,
// overwrites it on a replace, and copies it to a dead occurrence. So headers need no newer format
// and no column, and an older release cannot leave those of one message on its successor.
import { decodeHeaders, encodeHeaders, type MessageHeaders } from '../core/message/headers.js';

type Traced = { readonly trace?: string | null };

export function toTrace(traceparent: string | null, headers?: MessageHeaders): string | null {
  const json = headers && encodeHeaders(headers);
  return json === undefined ? traceparent : (traceparent ?? '') + json;
}

export function traceparentOf({ trace }: Traced): string {
  return String(trace).split('{', 1)[0]!;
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

/**
 * Returns the `trace` that a `refresh` leaves on the stored record. Headers belong to the payload
 * that they were stored with, so if either record has any, the given trace replaces the stored one.
 */
export function traceAfterRefresh(stored: Traced, given: Traced): string | null {
  const hasHeaders = (headersJsonOf(stored) ?? headersJsonOf(given)) !== undefined;
  return (hasHeaders ? given.trace : stored.trace) ?? null;
}
