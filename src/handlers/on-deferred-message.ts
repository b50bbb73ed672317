import { DEFAULT_TOPIC, type SchemaTopic, type Topic } from '../core/message/topic.js';
import type { BatchItem, DeliveryContext } from '../engine/route.js';
import type { StepContext } from './step-context.js';
import type { BatchOptions, HandlerOptions } from './registration.js';

const DECLARATIONS = Symbol.for('pitstop:declarations');

/** The arguments of one decorator. They are validated at boot. */
export interface Declaration {
  topic: unknown;
  options: BatchOptions;
  isBatch: boolean;
}

type Declarations = Map<string | symbol, Declaration[]>;

export type HandlerDecorator<T, Context = DeliveryContext<never>> = <
  M extends (message: T, context: Context) => unknown,
>(
  target: object,
  key: string | symbol,
  descriptor: TypedPropertyDescriptor<M>,
) => void;

/**
 * Calls a method of a provider or controller with each due message of a topic, and its
 * `DeliveryContext`. If the method returns, the message is acked. If it throws, the message is
 * nacked, and is retried while it has attempts left.
 *
 * @param topic The topic to handle, or `'*'` for every topic. Default: `'default'`.
 */
export function OnDeferredMessage<Output>(
  topic: SchemaTopic<object, Output>,
  options: HandlerOptions & { steps: true },
): HandlerDecorator<Output, StepContext>;
export function OnDeferredMessage<Output>(
  topic: SchemaTopic<object, Output>,
  options?: HandlerOptions,
): HandlerDecorator<Output>;
export function OnDeferredMessage<T extends object>(
  topic: Topic<T>,
  options: HandlerOptions & { steps: true },
): HandlerDecorator<T, StepContext>;
export function OnDeferredMessage<T extends object>(
  topic: Topic<T>,
  options?: HandlerOptions,
): HandlerDecorator<T>;
export function OnDeferredMessage(topic?: string, options?: HandlerOptions): MethodDecorator;
export function OnDeferredMessage(...args: [unknown?, HandlerOptions?]): MethodDecorator {
  return createDecorator(args, false);
}

export type BatchDecorator<T> = <M extends (items: BatchItem<T, never>[]) => unknown>(
  target: object,
  key: string | symbol,
  descriptor: TypedPropertyDescriptor<M>,
) => void;

/**
 * Calls a method with a batch of a topic's due messages. A batch has either the messages of one
 * key, in order, or only messages with no key. If the method returns, each item that it has not
 * nacked is acked. If it throws, all items are nacked.
 */
export function OnDeferredBatch<Output>(
  topic: SchemaTopic<object, Output>,
  options?: BatchOptions,
): BatchDecorator<Output>;
export function OnDeferredBatch<T extends object>(
  topic: Topic<T>,
  options?: BatchOptions,
): BatchDecorator<T>;
export function OnDeferredBatch(topic?: string, options?: BatchOptions): MethodDecorator;
export function OnDeferredBatch(...args: [unknown?, BatchOptions?]): MethodDecorator {
  return createDecorator(args, true);
}

function createDecorator(args: [unknown?, BatchOptions?], isBatch: boolean): MethodDecorator {
  // Only an omitted topic means the default. An explicit `undefined`, which a circular import can
  // cause, is refused at boot.
  const declaration = {
    topic: args.length === 0 ? DEFAULT_TOPIC : args[0],
    options: args[1] ?? {},
    isBatch,
  };
  return (target, key) => {
    // The metadata is kept on the class, because another decorator may replace the method.
    const declarations = ownDeclarations(target) ?? (new Map() as Declarations);
    declarations.set(key, [declaration, ...(declarations.get(key) ?? [])]);
    Reflect.defineMetadata(DECLARATIONS, declarations, target);
  };
}

/**
 * Returns the declarations of each method, including inherited methods. If an override has
 * decorators of its own, they replace those of the method that it overrides.
 */
export function declarationsOf(target: object | null): Declarations {
  if (!target) return new Map();
  const inherited = declarationsOf(Object.getPrototypeOf(target) as object | null);
  return new Map([...inherited, ...(ownDeclarations(target) ?? [])]);
}

function ownDeclarations(target: object): Declarations | undefined {
  return Reflect.getOwnMetadata(DECLARATIONS, target) as Declarations | undefined;
}
