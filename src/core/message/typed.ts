import type { ValidationError } from 'class-validator';
import { PitstopError } from '../errors.js';
import { toFailure } from '../failure.js';
import { loadPeer } from '../load-peer.js';
import type { Warn } from '../warnings.js';
import { checkAsync, checkSync } from './constraints.js';
import { copyMessage } from './copy.js';
import { describeFailure, invalidMessage } from './invalid-message.js';
import { show } from './show.js';
import type { Topic } from './topic.js';
import { bsonTypeOf, isPlainObject } from './values.js';

type Instantiate = (type: new () => object, message: Record<string, unknown>) => object;

/** The internal class of class-transformer that implements `plainToInstance`. */
type Executor = new (
  direction: number,
  options: object,
) => { transform(source: unknown, value: unknown, type: unknown, ...rest: unknown[]): unknown };

interface ExecutorModule {
  TransformOperationExecutor: Executor;
}

interface Decorators {
  Transform: (transform: () => unknown) => PropertyDecorator;
}

const PLAIN_TO_CLASS = 0;

/** Makes a shallow instance, until `loadTransformer` replaces this function. */
let instantiate: Instantiate = (type, message) => {
  const instance = new type();
  for (const [key, value] of Object.entries(message)) {
    // Either key would change the instance's class, and so the constraints that apply to it.
    if (key !== '__proto__' && key !== 'constructor') Reflect.set(instance, key, value);
  }
  return instance;
};

/** Lets `@Type` and `@Transform` apply from now on, if class-transformer is installed. */
export async function loadTransformer(): Promise<void> {
  const load = async (build: 'cjs' | 'esm5') => {
    const module = await loadPeer<ExecutorModule>(`class-transformer/${build}`, 'A typed topic');
    return withExecutor(module.TransformOperationExecutor);
  };
  try {
    const { Transform } = await loadPeer<Decorators>('class-transformer', 'A typed topic');
    class Probe {}
    Transform(() => true)(Probe.prototype, 'seen');
    // Each build of class-transformer has its own registry of decorators, and a bundler resolves to
    // a different build than Node does. Use the executor that sees the decorator on `Probe`.
    const fromCjs = await load('cjs');
    const { seen } = fromCjs(Probe, { seen: false }) as { seen: boolean };
    instantiate = seen ? fromCjs : await load('esm5');
  } catch (error) {
    if (!(error instanceof PitstopError)) throw error;
  }
}

/**
 * `plainToInstance` rebuilds every object from its constructor, which gives an `ObjectId` another
 * value and throws on a `Decimal128`. It has no option against that, so its executor is extended.
 */
function withExecutor(Base: Executor): Instantiate {
  class BsonPreservingExecutor extends Base {
    override transform(source: unknown, value: unknown, type: unknown, ...rest: unknown[]) {
      const keep = !type || (bsonTypeOf(value) && type !== String && type !== Number);
      return keep ? value : super.transform(source, value, type, ...rest);
    }
  }
  const executor = new BsonPreservingExecutor(PLAIN_TO_CLASS, { exposeUnsetFields: true });
  // Pass a copy, because a discriminator or a `@Transform` may mutate its input.
  return (type, message) => executor.transform(undefined, copyMessage(message), type) as object;
}

/**
 * Returns the message as an instance of its topic's class. Throws if a synchronous constraint
 * fails.
 */
export function toValidInstance<T extends object>(
  topic: Topic<T>,
  message: Record<string, unknown>,
): T {
  const { instance } = check(topic, message);
  restoreInherited(instance, message);
  return instance as T;
}

/**
 * Restores the message's keys that have the name of a member of `Object.prototype`. They are left
 * out until validation is over, because a `constructor` key would change which constraints apply.
 */
function restoreInherited(instance: unknown, stored: unknown): void {
  if (instance === stored || typeof instance !== 'object' || instance === null) return;
  if (!isPlainObject(stored) && !Array.isArray(stored)) return;
  for (const [key, value] of Object.entries(stored)) {
    const found: unknown = Reflect.get(instance, key);
    if (Object.hasOwn(instance, key)) restoreInherited(found, value);
    else if (key === 'constructor' || (key in Object.prototype && found === Reflect.get({}, key))) {
      Object.defineProperty(instance, key, {
        value,
        enumerable: true,
        writable: true,
        configurable: true,
      });
    }
  }
}

/**
 * Throws as `toValidInstance` does. If the class also has asynchronous constraints, returns a
 * function that runs them.
 */
export function checkForStore(
  topic: Topic,
  message: Record<string, unknown>,
): ((warn: Warn) => Promise<void>) | undefined {
  const { instance, incomplete } = check(topic, message);
  if (!incomplete) return undefined;
  return async (warn) => {
    const errors = await checkAsync(instance, (name, { targetName, property }, error) =>
      warn(
        `The constraint ${show(name)} on ${targetName}.${property} cannot run at \`store\`, and is ` +
          `skipped: ${show(toFailure(error, 0).message)}. If it needs Nest's providers, call ` +
          "class-validator's useContainer at boot.",
      ),
    );
    if (errors.length > 0) throw invalid(topic, listFailures(errors, []));
  };
}

function check(topic: Topic, message: Record<string, unknown>) {
  let failures: string[];
  try {
    const instance = instantiate(topic.type, message);
    const { errors, incomplete } = checkSync(instance);
    if (errors.length === 0) return { instance, incomplete };
    failures = listFailures(errors, []);
  } catch (error) {
    const reason = (error as { message?: unknown } | null)?.message ?? error;
    failures = [`its constructor, a transform or a constraint threw ${show(reason)}`];
  }
  throw invalid(topic, failures);
}

function invalid({ name, type }: Topic, failures: string[]): Error {
  return invalidMessage(name, `a valid ${type.name}`, failures);
}

function listFailures(errors: ValidationError[], parent: (string | number)[]): string[] {
  return errors.flatMap(({ property, constraints = {}, children = [], target }) => {
    const path = [...parent, Array.isArray(target) ? Number(property) : property];
    return [
      ...Object.values(constraints).map((text) => describeFailure(path, text)),
      ...listFailures(children, path),
    ];
  });
}
