import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const processes = new Map();
const folders = new Set();

// All of it is synchronous, so it also runs after an uncaught error.
process.on('exit', () => {
  for (const [child, signal] of processes) child.kill(signal);
  for (const folder of folders) removeFolder(folder);
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(130));

/** Sees to it that `child` does not outlive the benchmark. Gives a function that ends it sooner. */
export function own(child, signal = 'SIGKILL') {
  processes.set(child, signal);
  child.once('exit', () => processes.delete(child));
  return async () => {
    if (processes.has(child) && child.kill(signal)) await once(child, 'exit');
  };
}

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'pitstop-bench-'));
  folders.add(folder);
  return folder;
}

export function removeFolder(folder) {
  // A server that is dying may still be writing.
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  folders.delete(folder);
}
