import { fileURLToPath } from 'node:url';

/** The folder of the build that is tested. */
export const BUILD =
  process.env.PITSTOP_BUILD ?? fileURLToPath(new URL('../../dist', import.meta.url));
