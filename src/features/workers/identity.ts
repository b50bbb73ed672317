import { hostname } from 'node:os';
import { PitstopValidationError } from '../../core/errors.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { show } from '../../core/message/show.js';
import { flawInKey } from '../../core/message/values.js';

const MAX_LENGTH = 256;

export interface WorkerOptions {
  /**
   * The name of this process in `workers`, `get` and `history`. Default: the host's name and the
   * process's id, such as `'web-1:4711'`.
   */
  name?: string;
  /** Identifies the code that this process runs, such as a version or a commit. Default: none. */
  release?: string;
}

export function parseWorker(given: unknown = {}): { name: string; release: string | null } {
  checkKeys(given, ['name', 'release'], '`worker` option');
  const { name, release } = given as WorkerOptions;
  return {
    name: parseText(name, 'name') ?? `${hostname()}:${process.pid}`,
    release: parseText(release, 'release') ?? null,
  };
}

/** Treats empty text as not given, because an unset environment variable is often empty. */
function parseText(value: unknown, name: string): string | undefined {
  if (value === undefined || value === '') return undefined;
  const flaw = typeof value === 'string' ? flawInKey(value, MAX_LENGTH) : 'it is not text';
  if (!flaw) return value as string;
  throw new PitstopValidationError(
    `${show(value)} cannot be \`worker.${name}\`: ${flaw}. Give text of up to ${MAX_LENGTH} characters.`,
  );
}
