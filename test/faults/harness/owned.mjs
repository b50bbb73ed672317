// Whatever way the harness ends, its processes and folders go with it.
import { mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';

const children = new Map();
const folders = new Set();

process.on('exit', () => {
  for (const [child, { signal }] of children) child.kill(signal);
  for (const folder of folders) rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}

/** `signal` is what ends this child for certain. */
export function own(child, signal = 'SIGKILL') {
  const exited = new Promise((resolve) => child.once('exit', resolve));
  children.set(child, { signal, exited });
  child.once('exit', () => children.delete(child));
  return child;
}

/** Resolves once the child has exited. */
export async function end(child, signal) {
  const owned = children.get(child);
  if (!owned) return;
  child.kill(signal ?? owned.signal);
  await owned.exited;
}

export function temporaryFolder(name) {
  const folder = mkdtempSync(join(tmpdir(), `pitstop-faults-${name}-`));
  folders.add(folder);
  return folder;
}

/** Leaves a folder in place, for someone to read. */
export function keep(folder) {
  folders.delete(folder);
}
