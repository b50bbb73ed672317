import type { Deadline } from '../../core/deadline.js';
import { LOCK_WAIT } from '../../requests/lane.js';
import type { Requests } from '../../requests/requests.js';
import { type Extension, extensionOf } from '../../storage/extension.js';
import type { PitstopStorage } from '../../storage/storage.js';

export type Send = <T>(
  request: (storage: PitstopStorage & Extension, deadline: Deadline) => Promise<T>,
) => Promise<T>;

export function sendOn(requests: Requests): Send {
  return (request) =>
    requests.send((storage, deadline) => request(extensionOf(storage, '`key`'), deadline), {
      lockWait: LOCK_WAIT.usual,
    });
}
