import { join } from 'node:path';
import { buildRelease } from '../../scripts/released.mjs';

/** Gives the main entry, the test kit and the SQL backends of a release, which is built if need be. */
export async function loadRelease(name: string) {
  const build = await buildRelease(name);
  return {
    ...(await import(join(build, 'index.js'))),
    ...(await import(join(build, 'testing/index.js'))),
    ...(await import(join(build, 'storage/postgres/postgres.storage.js'))),
    ...(await import(join(build, 'storage/sqlite/sqlite.storage.js'))),
  };
}
