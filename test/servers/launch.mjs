import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, fstatSync, openSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { end, own } from './owned.mjs';
import { eventually, inTime } from './wait.mjs';

/** Under a test's own limit, so that it is this error that is shown. */
const START_TIME = 50_000;

/**
 * Starts a server in `folder`, and gives its process once it has printed `ready`. With no `ready`,
 * it is a program that must end well. Either rejects in time, with the last that was printed.
 *
 * @param {{ folder: string, ready?: string, user?: object, signal?: string, limit?: number }} how
 */
export async function launch(program, args, { folder, ready, user, signal, limit = START_TIME }) {
  const name = basename(program);
  // A file and not a pipe, which would stop the server when nobody reads it.
  const path = join(folder, `${name}.log`);
  const log = openSync(path, 'a');
  const from = fstatSync(log).size;
  const printed = () => readFileSync(path).subarray(from).toString();
  const options = { ...user, cwd: folder, stdio: ['ignore', log, log] };
  const over = new AbortController();
  let child;
  try {
    child = own(spawn(program, args.map(String), options), signal);
    const ended = once(child, 'exit').then(([code, by]) => {
      if (ready || code !== 0) throw new Error(`It ended with ${by ?? `code ${code}`}.`);
    });
    const isReady = async () => ready && printed().includes(ready);
    const listening = eventually('it', isReady, { limit: Infinity, signal: over.signal });
    await inTime(`it after ${limit / 1_000} s`, Promise.race([ended, listening]), limit);
    return child;
  } catch (error) {
    await end(child, 'SIGKILL');
    const text = `${program} did not start. ${error.message}\n${printed().slice(-3_000)}`;
    throw new Error(text, { cause: error });
  } finally {
    over.abort();
    closeSync(log);
  }
}
