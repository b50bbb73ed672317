import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** Runs a script from the project's root. If it fails, so does this process. */
export async function node(...args) {
  const [status] = await once(
    spawn(process.execPath, args, { cwd: ROOT, stdio: ['ignore', 2, 2] }),
    'exit',
  );
  if (status !== 0) process.exit(status ?? 1);
}
