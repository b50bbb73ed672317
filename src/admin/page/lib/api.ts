import { credentials } from './credentials.js';

/** The dashboard's address, with a trailing slash, wherever the app or a proxy has put it. */
export const ROOT = location.pathname.replace(/\/*$/, '/');

const TIMEOUT = 30_000;

export type Fields = Record<string, string | undefined>;

/** A failed request to the JSON API, with a message that can be shown to the user. */
export class RequestError extends Error {
  constructor(
    /** The HTTP status, or 0 if there was no response. */
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

let refusalListener: ((error: RequestError) => void) | undefined;

/** Calls `listener` whenever the guards refuse a read. Returns a function that ends this. */
export function onRefusal(listener: (error: RequestError) => void): () => void {
  refusalListener = listener;
  return () => {
    if (refusalListener === listener) refusalListener = undefined;
  };
}

export function toQuery(fields: Fields): string {
  const given = Object.entries(fields).filter((field): field is [string, string] => !!field[1]);
  return new URLSearchParams(given).toString();
}

export async function request<T>(
  method: string,
  route: string,
  fields: Fields,
  json?: object,
): Promise<T> {
  const sent = credentials();
  const response = await fetch(`${location.origin}${ROOT}api/${route}?${toQuery(fields)}`, {
    method,
    headers: {
      ...sent,
      Accept: 'application/json',
      ...(json && { 'Content-Type': 'application/json' }),
    },
    body: json && JSON.stringify(json),
    // A redirect leads to a login page, whose status 200 must not count as success.
    redirect: 'manual',
    signal: AbortSignal.timeout(TIMEOUT),
  }).catch(() => {
    throw new RequestError(0, 'The server did not answer.');
  });
  if (response.status === 204) return undefined as T;

  const body: unknown = await response.json().catch(() => undefined);
  if (response.ok && body) return body as T;
  // A 403 for a change may only mean that the user or the dashboard may not make it.
  const isRefusal =
    response.status === 401 ||
    response.type === 'opaqueredirect' ||
    (response.status === 403 && method === 'GET');
  const text = isRefusal ? explainRefusal(sent) : explain(response, body);
  const error = new RequestError(response.status, text);
  if (isRefusal && sent === credentials()) refusalListener?.(error);
  throw error;
}

function explainRefusal(sent: Record<string, string>): string {
  const names = Object.keys(sent);
  if (names.length === 0) {
    return 'You are not signed in. Give a token under Access, or reload the page to sign in.';
  }
  const what = names.join() === 'Authorization' ? 'The token is' : 'The token or a header is';
  return `${what} wrong or has expired: the server has refused it.`;
}

function explain({ status }: Response, body: unknown): string {
  const message = (body as { message?: unknown } | null | undefined)?.message;
  return typeof message === 'string' ? message : `The server answered with status ${status}.`;
}
