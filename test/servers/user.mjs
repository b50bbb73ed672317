// PostgreSQL and PgBouncer refuse to run as root.
import { execFileSync, spawnSync } from 'node:child_process';
import { chownSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { temporaryFolder } from './owned.mjs';

const idOf = (flag) => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));

/** Who they run as, in the form that `spawn` takes, if that is not this process's user. */
export const SERVER_USER =
  process.getuid?.() === 0 ? { uid: idOf('-u'), gid: idOf('-g') } : undefined;

export function canEnter(folder) {
  return !SERVER_USER || spawnSync('test', ['-x', folder], SERVER_USER).status === 0;
}

export function sharedTemporaries() {
  return canEnter(tmpdir()) ? tmpdir() : '/tmp';
}

export function handOver(path) {
  if (SERVER_USER) chownSync(path, SERVER_USER.uid, SERVER_USER.gid);
  return path;
}

export function serverUsersFolder(name) {
  return handOver(temporaryFolder(name, sharedTemporaries()));
}
