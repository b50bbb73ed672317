// Reads what Linux shows in /proc of this process's open files. Elsewhere it finds none. It never
// opens those files themselves, because closing one would drop the process's locks on it.
import { fstatSync, readdirSync, readFileSync, type BigIntStats } from 'node:fs';

/** Returns the descriptors with which this process has a file open. */
export function descriptorsOf(file: BigIntStats): number[] {
  const all = attempt(() => readdirSync('/proc/self/fd')) ?? [];
  return all.map(Number).filter((descriptor) => {
    const open = attempt(() => fstatSync(descriptor, { bigint: true }));
    return open?.ino === file.ino && open.dev === file.dev;
  });
}

/** Whether this process holds a lock that it has taken through this descriptor. */
export function holdsLock(descriptor: number): boolean {
  return /^lock:/m.test(infoOf(descriptor));
}

export function isWritable(descriptor: number): boolean {
  // The last digit of the octal flags is the access mode, which is 0 for reading only.
  return /^flags:\s*\d*[12]$/m.test(infoOf(descriptor));
}

function infoOf(descriptor: number): string {
  return attempt(() => readFileSync(`/proc/self/fdinfo/${descriptor}`, 'utf8')) ?? '';
}

/** A read fails if there is no /proc, or if the descriptor has just been closed. */
function attempt<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
