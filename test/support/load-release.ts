import { join } from 'node:path';
import { buildRelease } from '../../scripts/released.mjs';
import { describeIf, servers } from './servers.js';

/** These skip a test that needs an earlier release, if the git history is not there to build it. */
export const describeWithReleases = describeIf(servers.hasReleases);
export const itWithReleases = servers.hasReleases ? it : it.skip;

/**
 * Gives the main entry, the test kit and the SQL backends of a release, which is built if need be.
 * Without the git history, it gives nothing.
 */
export async function loadRelease(name: string) {
  if (!servers.hasReleases) return undefined;
  const build = await buildRelease(name);
  return {
    ...(await import(join(build, 'index.js'))),
    ...(await import(join(build, 'testing/index.js'))),
    ...(await import(join(build, 'storage/postgres/postgres.storage.js'))),
    ...(await import(join(build, 'storage/sqlite/sqlite.storage.js'))),
  };
}
