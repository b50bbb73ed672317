import { types } from 'node:util';
import { PitstopValidationError } from '../errors.js';
import { BSON, type Payload } from './bson.js';
import { escapeKey, escapeText } from './escape.js';
import {
  bsonTypeOf,
  isLibraryTime,
  isMongooseDocument,
  isObjectId,
  isPlainObject,
  showPath,
} from './values.js';

/** The deepest nesting of objects and arrays, including the message. MongoDB's limit is 100. */
const MAX_DEPTH = 64;

const STORABLE = 'Use JSON values, Date, Buffer, bigint, ObjectId or Decimal128';

/**
 * Validates a message, copies it and counts its BSON bytes, all in one traversal. It throws at the
 * first value that cannot be stored.
 */
export class Snapshot {
  size = 0;
  private readonly path: (string | number)[] = [];
  private readonly ancestors: object[] = [];

  /** `root` is the name of the top-level value in the paths that errors show. */
  constructor(
    private readonly maxSize: number,
    private readonly root = 'message',
  ) {}

  /** `id` is passed separately, because it may be generated or come from a getter. */
  copyMessage(message: object, id: unknown): Payload {
    this.enter(message);
    const fields = this.fieldsOf(message);
    return this.copyFields(id === undefined ? fields : { ...fields, id });
  }

  /** Copies any value that a field of a message can have. */
  copy(value: unknown): unknown {
    switch (typeof value) {
      case 'string':
        return this.copyText(value, escapeText, 5);
      case 'number':
        if (!Number.isFinite(value)) this.refuse(`is ${value}`, 'Give a finite number, or null');
        return this.count(Object.is(value | 0, value) ? 4 : 8, value);
      case 'boolean':
        return this.count(1, value);
      case 'bigint':
        if (BigInt.asIntN(64, value) !== value) this.refuse('is past 64 bits', 'Give it as text');
        return this.count(8, value);
      case 'object':
        return value === null ? null : this.copyObject(value);
      case 'undefined':
        return this.refuse('is undefined, which an array cannot keep', 'Use null');
      default:
        return this.refuse(`is a ${typeof value}, which cannot be stored`, STORABLE);
    }
  }

  private copyObject(value: object): unknown {
    const isArray = Array.isArray(value);
    const leaf = isArray || isPlainObject(value) ? undefined : this.copyLeaf(value);
    if (leaf) return leaf;
    this.enter(value);
    const copy = isArray ? this.copyItems(value) : this.copyFields(this.fieldsOf(value));
    this.ancestors.pop();
    return copy;
  }

  /** Copies a Date, Buffer, ObjectId or Decimal128. Returns `undefined` for any other object. */
  private copyLeaf(value: object): object | undefined {
    if (types.isDate(value)) {
      if (Number.isNaN(value.getTime())) this.refuse('is an invalid Date', 'Give a date, or null');
      return this.count(8, new Date(value.getTime()));
    }
    if (Buffer.isBuffer(value)) return Buffer.from(this.count(5 + value.length, value));
    if (isObjectId(value)) {
      const own = value instanceof BSON.ObjectId ? value : new BSON.ObjectId(value.toHexString());
      return this.count(12, own);
    }
    const type = bsonTypeOf(value);
    if (type === 'Decimal128') {
      return this.count(16, new BSON.Decimal128(Buffer.from((value as { bytes: Buffer }).bytes)));
    }
    // The `toObject` of a Mongoose document turns each of its Buffers into a `Binary`.
    if (type === 'Binary' && this.ancestors.some(isMongooseDocument)) {
      const { buffer, position, sub_type } = value as InstanceType<typeof BSON.Binary>;
      if (sub_type === 0) return this.copyLeaf(Buffer.from(buffer.subarray(0, position)));
    }
    return undefined;
  }

  private copyItems(items: unknown[]): unknown[] {
    const copy: unknown[] = [];
    for (let index = 0; index < items.length; index++) {
      this.path.push(index);
      this.count(2 + String(index).length, index);
      copy.push(this.copy(items[index]));
      this.path.pop();
    }
    return copy;
  }

  private copyFields(fields: object): Payload {
    const copy: Payload = {};
    for (const key of Object.keys(fields)) {
      const value = (fields as Payload)[key];
      if (value === undefined) continue;
      this.path.push(key);
      copy[this.copyText(key, escapeKey, 2)] = this.copy(value);
      this.path.pop();
    }
    return copy;
  }

  private copyText(text: string, escape: (text: string) => string, framing: number): string {
    // Count the length first, so that a huge string is refused before it is scanned.
    const copy = escape(this.count(framing + text.length, text));
    return this.count(Buffer.byteLength(copy) - text.length, copy);
  }

  /**
   * Returns an object whose own keys have the data of `value`. Throws for an object that keeps its
   * data elsewhere, such as a `Set`, because copying its keys would silently lose that data.
   */
  private fieldsOf(value: object): object {
    if (isMongooseDocument(value)) return value.toObject({ flattenMaps: true, minimize: false });
    if (isPlainObject(value)) return value;
    if ('$isMongooseMap' in value) {
      return Object.fromEntries(value as unknown as Map<string, unknown>);
    }
    if (isLibraryTime(value)) {
      this.refuse('is a Luxon, Day.js or Moment value', 'Convert it to a Date or to text');
    }
    const isOrdinary = Object.prototype.toString.call(value) === '[object Object]';
    if (isOrdinary && !bsonTypeOf(value)) return value;
    const type = (value.constructor as { name?: string } | undefined)?.name || 'object';
    const isWholeMessage = this.path.length === 0 && this.root === 'message';
    const fix = isWholeMessage ? 'Wrap it in an object, as in { value }' : STORABLE;
    return this.refuse(`is of type ${type}, which cannot be stored`, fix);
  }

  private enter(value: object): void {
    const seen = this.ancestors.indexOf(value);
    if (seen >= 0) {
      const target = showPath(this.path.slice(0, seen), this.root);
      this.refuse(`is circular: it refers back to \`${target}\``, 'Store an id in its place');
    }
    this.ancestors.push(value);
    if (this.ancestors.length > MAX_DEPTH) {
      this.refuse(`is nested more than ${MAX_DEPTH} levels deep`, 'Flatten it');
    }
    this.count(5, value);
  }

  /** Adds `bytes` to the size and returns `value`. Throws if the size then exceeds the limit. */
  private count<T>(bytes: number, value: T): T {
    this.size += bytes;
    if (this.size <= this.maxSize) return value;
    return this.refuse(
      `makes the message too large: \`maxMessageSize\` is ${this.maxSize} bytes`,
      'Keep the data elsewhere and store its key, or raise the limit',
    );
  }

  private refuse(cause: string, fix: string): never {
    throw new PitstopValidationError(`\`${showPath(this.path, this.root)}\` ${cause}. ${fix}.`);
  }
}
