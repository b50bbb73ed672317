import { join } from 'node:path';
import { buildReleased } from '../../scripts/released.mjs';

const build = await buildReleased();

/** The released version: its main entry and its test kit. */
export const released = {
  ...(await import(join(build, 'index.js'))),
  ...(await import(join(build, 'testing/index.js'))),
  ...(await import(join(build, 'storage/postgres/postgres.storage.js'))),
  ...(await import(join(build, 'storage/sqlite/sqlite.storage.js'))),
};
