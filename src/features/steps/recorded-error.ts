// Converts a thrown value to the form in which a journal keeps it, and back.
import { inspect } from 'node:util';
import * as nest from '@nestjs/common';
import type { ErrorClass } from '../../core/error-classes.js';
import { PitstopError, PitstopValidationError } from '../../core/errors.js';
import { SnoozeError, UnrecoverableError } from '../../core/handler-errors.js';
import { fromValue, toValue } from '../../core/message/payload.js';
import { StoreManyError } from '../../producer/store-errors.js';

const MAX_BYTES = 4_096;
/** The most bytes that BSON needs for a field, beside the text of its name and its value. */
const FIELD_BYTES = 12;
/** The bytes that are set aside for each error, for the names of the fields of `RecordedError`. */
const ERROR_BYTES = 110;
const MAX_NAME_BYTES = 100;
/** These own properties are kept in other ways, or not at all. */
const NOT_FIELDS = ['name', 'message', 'stack', 'cause'];

type Field = string | number | boolean;

interface RecordedError {
  name: string;
  message: string;
  /** The name of the nearest class that can be restored, or else `'primitive'` or `'null'`. */
  type: string;
  /** The own properties. A primitive has its value in the field `value`. */
  fields: Record<string, Field>;
  /** The body of one of Nest's HTTP exceptions, as JSON. */
  response?: string;
  cause?: RecordedError;
  /** The errors of an `AggregateError`. */
  errors?: RecordedError[];
}

const BUILT_IN: readonly ErrorClass[] = [
  ...[Object, Error, AggregateError, EvalError, RangeError, ReferenceError],
  ...[SyntaxError, TypeError, URIError, DOMException],
];
const NEST = Object.values<unknown>(nest).filter(
  (each): each is ErrorClass => typeof each === 'function' && each.prototype instanceof Error,
);
const OWN = [PitstopError, PitstopValidationError, StoreManyError, SnoozeError, UnrecoverableError];

/** Records and restores the errors of one handler. `listed` is its option `errors`. */
export class ErrorRecorder {
  constructor(private readonly listed: readonly ErrorClass[] = []) {}

  /** Returns the `value` for an entry of the journal. It never throws. */
  record(thrown: unknown): { value?: unknown } {
    try {
      return toValue(this.describe(thrown, { left: MAX_BYTES }, new Set()), Infinity, 'error');
    } catch {
      // A getter or a proxy of the thrown value has thrown.
      return this.record(new Error('A value was thrown that cannot be shown.'));
    }
  }

  restore(entry: { value?: unknown }): unknown {
    return this.rebuild(fromValue(entry) as RecordedError);
  }

  /** Returns the name of the class of `thrown`, if `restore` would return another class. */
  lostClassOf(thrown: unknown): string | undefined {
    if (!isObject(thrown)) return undefined;
    const type = thrown.constructor as ErrorClass | undefined;
    return typeof type === 'function' && !this.canRestore(type) ? type.name : undefined;
  }

  private describe(thrown: unknown, budget: Budget, seen: Set<unknown>): RecordedError {
    budget.left -= ERROR_BYTES;
    if (!isObject(thrown)) return describePrimitive(thrown, budget);
    seen.add(thrown);
    const { name = '', message = '', cause, errors, response } = thrown as Record<string, unknown>;
    // A long message leaves half of the room for the properties and the cause.
    const recorded: RecordedError = {
      type: spend(budget, this.nearestClassOf(thrown).name, MAX_NAME_BYTES),
      name: spend(budget, String(name), MAX_NAME_BYTES),
      message: spend(budget, String(message), budget.left / 2),
      fields: fieldsOf(thrown, budget, cause === undefined ? 0 : budget.left / 2),
    };
    if (thrown instanceof nest.HttpException && isObject(response)) {
      const json = JSON.stringify(response);
      if (Buffer.byteLength(json) < budget.left) recorded.response = spend(budget, json, Infinity);
    }
    const fits = (other: unknown) => budget.left > 2 * ERROR_BYTES && !seen.has(other);
    if (cause !== undefined && fits(cause)) recorded.cause = this.describe(cause, budget, seen);
    if (recorded.type === 'AggregateError' && Array.isArray(errors)) {
      recorded.errors = errors.flatMap((each) =>
        fits(each) ? this.describe(each, budget, seen) : [],
      );
    }
    return recorded;
  }

  private rebuild(recorded: RecordedError): unknown {
    const { type, name, message, fields, response, cause, errors } = recorded;
    if (type === 'null') return null;
    if (type === 'primitive') return fields.value;
    const error = this.create(recorded);
    // Properties are defined and not assigned, because a class may have a getter of the same name.
    const define = (key: string, value: unknown, enumerable = true) =>
      Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
    if (name && Reflect.get(error, 'name') !== name) define('name', name);
    if (type === 'Object' && message) define('message', message);
    for (const [key, value] of Object.entries(fields)) define(key, value);
    if (response !== undefined) define('response', JSON.parse(response));
    if (cause) define('cause', this.rebuild(cause), false);
    if (errors) {
      define(
        'errors',
        errors.map((each) => this.rebuild(each)),
        false,
      );
    }
    return error;
  }

  /** Creates an instance without calling the constructor of its class, whose arguments are unknown. */
  private create({ type, name, message }: RecordedError): object {
    if (type === 'Object') return {};
    if (type === 'DOMException') return new DOMException(message, name);
    const known = [...this.listed, ...BUILT_IN, ...NEST, ...OWN];
    // A deploy may have taken the class out of `errors`.
    const found = known.find((each) => each.name === type) ?? Error;
    return Object.setPrototypeOf(new Error(message), found.prototype as object) as object;
  }

  private nearestClassOf(thrown: object): ErrorClass {
    let prototype = Object.getPrototypeOf(thrown) as object | null;
    while (prototype && !this.canRestore(prototype.constructor as ErrorClass)) {
      prototype = Object.getPrototypeOf(prototype) as object | null;
    }
    return (prototype?.constructor as ErrorClass | undefined) ?? Object;
  }

  /** Built-in classes are compared by name, because an error may come from another realm. */
  private canRestore(type: ErrorClass): boolean {
    const isBuiltIn = BUILT_IN.some(({ name }) => name === type.name);
    return isBuiltIn || [...this.listed, ...NEST, ...OWN].includes(type);
  }
}

/** The bytes that are left for the rest of a recorded error. */
interface Budget {
  left: number;
}

/** Returns as much of `text` as fits in `most` bytes and in the budget, which it lowers. */
function spend(budget: Budget, text: string, most: number): string {
  const room = new Uint8Array(Math.max(0, Math.floor(Math.min(most, budget.left))));
  const { read, written } = new TextEncoder().encodeInto(text, room);
  budget.left -= written;
  return text.slice(0, read);
}

/** Returns the own properties that fit, the smallest first, and leaves `reserved` bytes unspent. */
function fieldsOf(thrown: object, budget: Budget, reserved: number): Record<string, Field> {
  const all = Object.entries(Object.getOwnPropertyDescriptors(thrown))
    .map(([key, { value }]) => ({ key, value: value as unknown }))
    .filter(({ key, value }) => !NOT_FIELDS.includes(key) && isField(value))
    .map((field) => ({
      ...field,
      bytes: FIELD_BYTES + Buffer.byteLength(field.key + String(field.value)),
    }))
    .sort((a, b) => a.bytes - b.bytes);
  const kept = new Map<string, Field>();
  for (const { key, value, bytes } of all) {
    if (bytes > budget.left - reserved) break;
    budget.left -= bytes;
    kept.set(key, value as Field);
  }
  return Object.fromEntries(kept);
}

function describePrimitive(thrown: unknown, budget: Budget): RecordedError {
  const text = typeof thrown === 'string' ? thrown : inspect(thrown);
  // Text is kept twice, as the message and as the value, so each gets half of the room.
  const message = spend(budget, text, budget.left / 2);
  const value = typeof thrown === 'string' ? spend(budget, message, Infinity) : thrown;
  const type = thrown === null ? 'null' : 'primitive';
  return { type, name: '', message, fields: isField(value) ? { value } : {} };
}

/** A number must be finite, as in a payload. */
function isField(value: unknown): value is Field {
  return typeof value === 'string' || Number.isFinite(value) || typeof value === 'boolean';
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}
