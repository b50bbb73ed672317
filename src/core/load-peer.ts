import { PitstopError } from './errors.js';

/** Loads an optional peer, and names the install command when it is missing. */
export async function loadPeer<T>(
  install: string,
  neededBy: string,
  load: () => Promise<T>,
): Promise<T> {
  try {
    return await load();
  } catch (cause) {
    const code = (cause as { code?: unknown } | null)?.code;
    if (code !== 'ERR_MODULE_NOT_FOUND' && code !== 'MODULE_NOT_FOUND') throw cause;
    throw new PitstopError(
      'PITSTOP_SETUP',
      `${neededBy} needs a package that is not installed. Run: npm install ${install}`,
      { cause },
    );
  }
}
