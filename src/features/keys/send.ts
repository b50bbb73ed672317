import { LOCK_WAIT } from '../../requests/lane.js';
import type { Request, Requests } from '../../requests/requests.js';

export type Send = <T>(request: Request<T>) => Promise<T>;

/**
 * Returns a function that sends requests with a short lock timeout, so that a record that a
 * transaction has locked does not delay the other keys for long.
 */
export function sendOn(requests: Requests): Send {
  return (request) => requests.send(request, { lockWait: LOCK_WAIT.usual });
}
