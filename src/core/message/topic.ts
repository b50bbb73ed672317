import { PitstopValidationError } from '../errors.js';
import { show } from './show.js';
import { flawInKey } from './values.js';

export const DEFAULT_TOPIC = 'default';

/**
 * The wildcard with which a handler or listener gets every topic. No message is stored under it.
 */
export const ALL_TOPICS = '*';

const MAX_LENGTH = 128;

/** A topic whose messages are checked against a class, and delivered as instances of it. */
export interface Topic<T extends object = object> {
  readonly name: string;
  readonly type: new () => T;
}

/** Ties a topic's name to the class of its messages, for `store` and for handlers alike. */
export function defineTopic<T extends object>(name: string, type: new () => T): Topic<T> {
  const topic = { name: parseTopic(name), type };
  if (typeof type === 'function' && type.prototype) return Object.freeze(topic);
  throw new PitstopValidationError(
    `The type of topic ${show(name)} is ${show(type)}, which is not a class. Write ` +
      "defineTopic('email', EmailDto); a circular import can leave a class undefined.",
  );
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
      `Give a name of 1 to ${MAX_LENGTH} characters, such as 'email', or a typed topic.`,
  );
}

function flawInName(name: string): string | undefined {
  if (name === ALL_TOPICS) return 'it stands for every topic, in handlers and listeners only';
  return flawInKey(name, MAX_LENGTH) ?? (name.trim() ? undefined : 'it is blank');
}
