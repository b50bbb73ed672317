import { PitstopError } from './errors.js';
import { importPeer, type Peer } from './peers.js';

/** Loads an optional peer dependency. If it is missing, the error names the install command. */
export async function loadPeer<T>(
  name: Peer,
  neededBy: string,
  install: string = name,
): Promise<T> {
  try {
    return (await importPeer(name)) as T;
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
