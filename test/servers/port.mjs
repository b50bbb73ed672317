import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { eventually } from './wait.mjs';

export const HOST = '127.0.0.1';

const taken = new Set();

/** Not one that the system hands out, or a client could take it while its server is down. */
export function reservePort() {
  return eventually('a free port', async () => {
    const port = randomInt(10_000, 27_000);
    const listener = createServer().listen(port, HOST);
    await once(listener, 'listening');
    await once(listener.close(), 'close');
    return !taken.has(port) && taken.add(port) && port;
  });
}
