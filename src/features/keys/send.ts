import { LOCK_WAIT } from '../../requests/lane.js';
import type { Request, Requests } from '../../requests/requests.js';

export type Send = <T>(request: Request<T>) => Promise<T>;

/** Sends the requests of keys, which pass over a locked record after a short wait. */
export function sendOn(requests: Requests): Send {
  return (request) => requests.send(request, { lockWait: LOCK_WAIT.usual });
}
