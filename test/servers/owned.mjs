// Whatever way this process ends, its children and folders go with it.
import { spawn } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync, statfsSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';

const MEMORY = '/dev/shm';

const children = new Map();
const folders = new Set();

process.on('exit', () => {
  for (const [child, { signal }] of children) child.kill(signal);
  for (const folder of folders) removeFolder(folder);
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

/** `signal` is what ends this child for certain. */
export function own(child, signal = 'SIGKILL') {
  if (child.pid === undefined) return child;
  // A test's sandbox hears of no exit, but this shell's input closes even on SIGKILL.
  const script = `read line; kill -s ${signal.slice(3)} ${child.pid}`;
  const guard = spawn('sh', ['-c', script], { stdio: ['pipe', 'ignore', 'ignore'] });
  guard.on('error', () => undefined).unref();
  guard.stdin.unref();
  const exited = new Promise((resolve) => child.once('exit', resolve));
  children.set(child, { signal, exited });
  child.once('exit', () => {
    children.delete(child);
    guard.kill('SIGKILL');
  });
  return child;
}

/** Resolves once the child has exited. */
export async function end(child, signal) {
  const owned = children.get(child);
  if (!owned) return;
  child.kill(signal ?? owned.signal);
  await owned.exited;
}

/** Moves temporary folders to memory, where there is room. What is killed keeps its files all the same. */
export function preferMemory() {
  const free = existsSync(MEMORY) && statfsSync(MEMORY);
  if (free && free.bavail * free.bsize > 8 * 2 ** 30) process.env.TMPDIR ??= MEMORY;
}

export function temporaryFolder(name, parent = tmpdir()) {
  const folder = mkdtempSync(join(parent, `pitstop-${name}-`));
  folders.add(folder);
  return folder;
}

export function removeFolder(folder) {
  // A server that is dying may still be writing.
  rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
  folders.delete(folder);
}

/** Leaves a folder in place, for someone to read. */
export function keep(folder) {
  folders.delete(folder);
}
