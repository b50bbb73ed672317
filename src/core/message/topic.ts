import { PitstopValidationError } from '../errors.js';
import { show } from './show.js';
import { isStandardSchema, type StandardSchema } from './standard-schema.js';
import { flawInKey } from './values.js';

export const DEFAULT_TOPIC = 'default';

/**
 * The wildcard with which a handler or listener gets every topic. No message is stored under it.
 */
export const ALL_TOPICS = '*';

export const MAX_TOPIC_LENGTH = 128;

/** A topic whose messages have the type `T`. */
export interface Topic<T extends object = object> {
  readonly name: string;
  /** The class of its messages. It is `Object` for a topic that was defined without a class. */
  readonly type: new () => T;
}

/** A topic whose messages are stored as a schema's `Input`, and delivered as its `Output`. */
export interface SchemaTopic<Input extends object = object, Output = unknown> extends Topic<Input> {
  readonly schema: StandardSchema<unknown, Output>;
}

/** Gives a topic's messages a type, for the compiler only. Nothing is validated. */
export function defineTopic<T extends object>(name: string): Topic<T>;
/**
 * Ties a topic's name to a Standard Schema, such as one of zod or valibot. A message is validated
 * at `store` and stored as it was given, and a handler gets the schema's output.
 */
export function defineTopic<Input, Output extends object>(
  name: string,
  schema: StandardSchema<Input, Output>,
): SchemaTopic<Input extends object ? Input : object, Output>;
/**
 * Ties a topic's name to a class. A message is checked against its class-validator constraints, and
 * a handler gets an instance of it.
 */
export function defineTopic<T extends object>(name: string, type: new () => T): Topic<T>;
export function defineTopic(given: string, ...rest: unknown[]): Topic {
  const name = parseTopic(given);
  // Only an omitted argument means no validation. An `undefined` one is a mistake.
  if (rest.length === 0) return Object.freeze({ name, type: Object });
  const [type] = rest;
  if (isStandardSchema(type)) return Object.freeze({ name, type: Object, schema: type });
  if (typeof type === 'function' && type.prototype) {
    return Object.freeze({ name, type: type as new () => object });
  }
  throw new PitstopValidationError(
    `The type of topic ${show(name)} is ${show(type)}, which is not a class or a Standard Schema. ` +
      "Write defineTopic('email', EmailDto); a circular import can leave a class undefined.",
  );
}

export function hasSchema(topic: Topic): topic is SchemaTopic {
  return 'schema' in topic;
}

export function hasClass({ type }: Topic): boolean {
  return type !== Object;
}

export function isTopic(value: unknown): value is Topic {
  if (typeof value !== 'object' || value === null) return false;
  const { name, type } = value as Record<string, unknown>;
  return typeof name === 'string' && typeof type === 'function';
}

/** Validates a topic's name or a typed topic, and returns the name. The wildcard is refused. */
export function parseTopic(value: unknown): string {
  const name = isTopic(value) ? value.name : value;
  const flaw = typeof name === 'string' ? flawInName(name) : 'it is not text';
  if (typeof name === 'string' && !flaw) return name;
  throw new PitstopValidationError(
    `${show(name)} cannot be a \`topic\`: ${flaw}. ` +
      `Give a name of 1 to ${MAX_TOPIC_LENGTH} characters, such as 'email', or a typed topic.`,
  );
}

function flawInName(name: string): string | undefined {
  if (name === ALL_TOPICS) return 'it stands for every topic, in handlers and listeners only';
  return flawInKey(name, MAX_TOPIC_LENGTH) ?? (name.trim() ? undefined : 'it is blank');
}
