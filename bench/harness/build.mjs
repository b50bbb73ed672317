import { join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** The URL of a file of the built package. `PITSTOP_BUILD` is taken from the repository's root. */
export const built = (file) =>
  pathToFileURL(join(resolve(ROOT, process.env.PITSTOP_BUILD ?? 'dist/esm'), file));
