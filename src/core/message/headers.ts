import { PitstopValidationError } from '../errors.js';
import { show } from './show.js';
import { isPlainObject } from './values.js';

/** The values that are stored beside a payload, such as a tenant and a request id. */
export type MessageHeaders = Record<string, string | number | boolean>;

/** Headers as the app gives them. A field that is `undefined` is left out. */
export type HeadersInput = Readonly<Record<string, string | number | boolean | undefined>>;

/** The most bytes that the headers of one message may take, as JSON. */
const MAX_BYTES = 4_096;

/**
 * Validates headers, and returns a copy without the `undefined` fields. `source` says in an error
 * where they came from. No error shows a value, because it may be a secret of the request.
 */
export function parseHeaders(given: unknown, source: string): MessageHeaders {
  if (!isPlainObject(given)) {
    throw new PitstopValidationError(
      `${source} must be a flat object of text, numbers and booleans; got ${kindOf(given)}.`,
    );
  }
  const headers: Record<string, unknown> = { ...given };
  for (const name of Object.keys(headers)) {
    const value = headers[name];
    if (value === undefined) {
      delete headers[name];
    } else if (!isHeaderValue(value)) {
      throw new PitstopValidationError(
        `${source} has ${kindOf(value)} in the field ${show(name)}, but a header must be text, a ` +
          'finite number or a boolean. Convert it, or give `undefined` to leave it out.',
      );
    }
  }
  return headers as MessageHeaders;
}

/** Returns the headers as JSON, or `undefined` if there are none. Throws if they are too large. */
export function encodeHeaders(headers: MessageHeaders): string | undefined {
  const json = JSON.stringify(headers);
  const bytes = Buffer.byteLength(json);
  if (bytes <= MAX_BYTES) return json === '{}' ? undefined : json;
  const lengthOf = (name: string) => name.length + String(headers[name]).length;
  const [largest] = Object.keys(headers).sort((a, b) => lengthOf(b) - lengthOf(a));
  throw new PitstopValidationError(
    `The \`headers\` take ${bytes} bytes as JSON, and the most is 4 KiB. The largest is ` +
      `${show(largest)}. Put large values in the message.`,
  );
}

/** Returns a new object for each call, or `undefined` if the text is not that of any headers. */
export function decodeHeaders(json: string): MessageHeaders | undefined {
  try {
    const headers: unknown = JSON.parse(json);
    const isValid = isPlainObject(headers) && Object.values(headers).every(isHeaderValue);
    return isValid ? (headers as MessageHeaders) : undefined;
  } catch {
    return undefined;
  }
}

function isHeaderValue(value: unknown): boolean {
  return typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value);
}

function kindOf(value: unknown): string {
  if (value === null || typeof value === 'number') return String(value);
  if (Array.isArray(value)) return 'a list';
  if (typeof value !== 'object') return `a ${typeof value}`;
  return isPlainObject(value) ? 'an object' : `an instance of ${value.constructor?.name}`;
}
