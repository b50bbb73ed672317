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
  const response = await fetch(`${location.origin}${ROOT}api/${route}?${toQuery(fields)}`, {
    method,
    headers: {
      ...credentials(),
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
  throw new RequestError(response.status, explain(response, body));
}

function explain({ status, type }: Response, body: unknown): string {
  if (status === 401 || type === 'opaqueredirect') {
    return 'You are signed out. Reload the page to sign in, or give a token under Access.';
  }
  const message = (body as { message?: unknown } | null | undefined)?.message;
  return typeof message === 'string' ? message : `The server answered with status ${status}.`;
}
