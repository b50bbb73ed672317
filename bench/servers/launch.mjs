import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { own } from '../harness/cleanup.mjs';

export const HOST = '127.0.0.1';

/** This machine lacks a server, so the contenders that need it are left out. */
export class Unavailable extends Error {}

export async function freePort() {
  const listener = createServer().listen(0, HOST);
  await once(listener, 'listening');
  const { port } = listener.address();
  await once(listener.close(), 'close');
  return port;
}

/** Resolves, with a function that ends the server, once it has printed `ready`. */
export function launch(command, args, ready) {
  const child = spawn(command, args.map(String), { stdio: ['ignore', 'pipe', 'inherit'] });
  const stop = own(child);
  let output = '';
  return new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('exit', () => reject(new Error(`${command} ended:\n${output.slice(-2000)}`)));
    child.stdout.on('data', function read(chunk) {
      output += chunk;
      if (!output.includes(ready)) return;
      child.stdout.off('data', read).resume();
      resolve(stop);
    });
  });
}
