import { show } from './show.js';

// Values are recognized by their shape and not by `instanceof`, because Jest runs tests in a
// separate realm, and an app may have several copies of bson.

export function isGiven<T>(value: T): value is NonNullable<T> {
  return value !== undefined && value !== null;
}

/** An object literal of any realm, or an object with no prototype. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null || !Object.getPrototypeOf(prototype);
}

/**
 * Returns the BSON type of a value, such as `'ObjectId'` or `'Decimal128'`. A plain object with a
 * `_bsontype` key is ordinary data, and has none.
 */
export function bsonTypeOf(value: unknown): string | undefined {
  if (typeof value !== 'object' || value === null || isPlainObject(value)) return undefined;
  const type = (value as { _bsontype?: unknown })._bsontype;
  if (typeof type !== 'string' || Object.hasOwn(value, '_bsontype')) return undefined;
  return type === 'ObjectID' ? 'ObjectId' : type;
}

export function isObjectId(value: unknown): value is { toHexString(): string } {
  return bsonTypeOf(value) === 'ObjectId';
}

/** Matches a Mongoose document, subdocument or nested path. */
export function isMongooseDocument(value: object): value is { toObject(options: object): object } {
  return '$__' in value && typeof (value as { toObject?: unknown }).toObject === 'function';
}

/** Matches a Luxon, Day.js or Moment value, whose keys are the library's internals and not data. */
export function isLibraryTime(value: object): boolean {
  return ['isLuxonDateTime', 'isLuxonDuration', '$isDayjsObject', '_isAMomentObject'].some(
    (flag) => flag in value,
  );
}

/** Returns the reason why some database could not index this text, or `undefined` if all can. */
export function flawInKey(text: string, maxLength: number): string | undefined {
  if (text === '') return 'it is empty';
  if (text.length > maxLength) return `it has ${text.length} characters`;
  if (text.includes('\0')) return 'it holds a NUL character';
  return text.isWellFormed() ? undefined : 'it holds half of a surrogate pair';
}

/** Formats a path such as `message.items[2]["a.b"]`. The middle of a long path is left out. */
export function showPath(path: readonly (string | number)[], root = 'message'): string {
  const steps = path.map((key) => {
    if (typeof key === 'number') return `[${key}]`;
    return /^[a-z_$][\w$]{0,59}$/i.test(key) ? `.${key}` : `[${show(key)}]`;
  });
  if (steps.length > 12) steps.splice(8, steps.length - 10, '…');
  return `${root}${steps.join('')}`;
}
