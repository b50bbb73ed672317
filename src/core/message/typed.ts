import { validateSync, type ValidationError } from 'class-validator';
import { PitstopError, PitstopValidationError } from '../errors.js';
import { loadPeer } from '../load-peer.js';
import { show } from './show.js';
import type { Topic } from './topic.js';
import { bsonTypeOf, isPlainObject, showPath } from './values.js';

type Instantiate = (type: new () => object, message: Record<string, unknown>) => object;

/** What `plainToInstance` runs. */
type Executor = new (
  direction: number,
  options: object,
) => { transform(source: unknown, value: unknown, type: unknown, ...rest: unknown[]): unknown };

const PLAIN_TO_CLASS = 0;

let instantiate: Instantiate = (type, message) => {
  const instance = new type();
  for (const [key, value] of Object.entries(message)) {
    // Either key would change its class, and so the constraints that apply.
    if (key !== '__proto__' && key !== 'constructor') Reflect.set(instance, key, value);
  }
  return instance;
};

/** Lets `@Type` and `@Transform` apply from now on, if class-transformer is installed. */
export async function loadTransformer(): Promise<void> {
  try {
    const { TransformOperationExecutor } = await loadPeer<{ TransformOperationExecutor: Executor }>(
      'class-transformer',
      'A typed topic',
      // @ts-expect-error The package keeps the types of this file in another folder.
      () => import('class-transformer/cjs/TransformOperationExecutor.js'),
    );
    instantiate = withExecutor(TransformOperationExecutor);
  } catch (error) {
    if (!(error instanceof PitstopError)) throw error;
  }
}

/**
 * `plainToInstance` rebuilds every object from its constructor, which gives an `ObjectId` another
 * value and throws on a `Decimal128`. It has no option against that, so its executor is extended.
 */
function withExecutor(Base: Executor): Instantiate {
  class Faithful extends Base {
    override transform(source: unknown, value: unknown, type: unknown, ...rest: unknown[]) {
      const keep = !type || (bsonTypeOf(value) && type !== String && type !== Number);
      return keep ? value : super.transform(source, value, type, ...rest);
    }
  }
  const executor = new Faithful(PLAIN_TO_CLASS, { exposeUnsetFields: true });
  // A copy, as a discriminator or a `@Transform` may change what it is given.
  return (type, message) => executor.transform(undefined, copy(message), type) as object;
}

function copy(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(copy);
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, copy(field)]));
}

/** The message as an instance of its topic's class, if it meets the constraints of that class. */
export function toValidInstance<T extends object>(
  topic: Topic<T>,
  message: Record<string, unknown>,
): T {
  let failures: string[];
  try {
    const instance = instantiate(topic.type, message);
    failures = listFailures(validateSync(instance, { forbidUnknownValues: false }), []);
    if (failures.length === 0) return instance as T;
  } catch (error) {
    const reason = (error as { message?: unknown } | null)?.message ?? error;
    failures = [`its constructor, a transform or a constraint threw ${show(reason)}`];
  }
  const more = failures.length - MAX_FAILURES;
  throw new PitstopValidationError(
    `The message is not a valid ${topic.type.name} for topic ${show(topic.name)}: ` +
      `${failures.slice(0, MAX_FAILURES).join('; ')}${more > 0 ? `; and ${more} more` : ''}.`,
  );
}

const MAX_FAILURES = 20;

function listFailures(errors: ValidationError[], parent: (string | number)[]): string[] {
  return errors.flatMap(({ property, constraints = {}, children = [], target }) => {
    const path = [...parent, Array.isArray(target) ? Number(property) : property];
    return [
      ...Object.values(constraints).map((text) => `\`${showPath(path)}\`: ${oneLine(text)}`),
      ...listFailures(children, path),
    ];
  });
}

/** A constraint's own message may quote the value. */
function oneLine(text: string): string {
  return text
    .slice(0, 300)
    .toWellFormed()
    .replace(/\p{Cc}+/gu, ' ');
}
