// A call that stores a list of messages says in a validation error which entry is at fault.
import { PitstopValidationError } from '../core/errors.js';

/** Returns the words by which an error names the entry at this index. */
export type NameEntry = (index: number) => string;

/** Maps the entries, and adds the name of the entry to any validation error. */
export function mapEntries<T, R>(
  entries: readonly T[],
  nameEntry: NameEntry,
  convert: (entry: T, index: number) => R,
): R[] {
  return Array.from(entries, (entry, index) => {
    try {
      return convert(entry, index);
    } catch (error) {
      return refuseEntry(nameEntry(index), error);
    }
  });
}

/** Throws a validation error again with the name of its entry, and any other error unchanged. */
export function refuseEntry(name: string, error: unknown): never {
  if (!(error instanceof PitstopValidationError)) throw error;
  throw new PitstopValidationError(`${name}: ${error.message}`);
}
