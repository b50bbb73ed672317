import type { IncomingHttpHeaders } from 'node:http';

/** The fields that the request objects of Express and Fastify have in common. */
export interface AdminRequest {
  method: string;
  url: string;
  headers: IncomingHttpHeaders;
  params: Record<string, string | undefined>;
  body?: unknown;
}

export function splitUrl({ url }: AdminRequest): { path: string; query: URLSearchParams } {
  const [path = ''] = url.split('?', 1);
  return { path, query: new URLSearchParams(url.slice(path.length)) };
}

export function isRead({ method }: AdminRequest): boolean {
  return method === 'GET' || method === 'HEAD';
}

/** Whether a browser sent this for a page of another origin. Other clients send neither header. */
export function isCrossOrigin({ headers }: AdminRequest): boolean {
  const site = headers['sec-fetch-site'];
  if (site !== undefined) return site !== 'same-origin' && site !== 'none';

  // Over plain HTTP, browsers send only Origin.
  if (headers.origin === undefined) return false;
  if (!URL.canParse(headers.origin)) return true;
  return new URL(headers.origin).host !== (headers.host ?? headers[':authority']);
}
