import { DEFAULT_TOPIC, type Topic } from '../core/message/topic.js';
import type { BatchItem, DeliveryContext } from '../engine/route.js';
import type { StepContext } from './step-context.js';
import type { BatchOptions, HandlerOptions } from './subscription.js';

const DECLARATIONS = Symbol.for('pitstop:declarations');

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
 * `DeliveryContext`. Returning acks; throwing nacks, and the message comes again.
 *
 * @param topic `'default'` when left out; `'*'` for every topic.
 */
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
  return declaring(args, false);
}

export type BatchDecorator<T> = <M extends (items: BatchItem<T, never>[]) => unknown>(
  target: object,
  key: string | symbol,
  descriptor: TypedPropertyDescriptor<M>,
) => void;

/**
 * Calls a method with a list of a topic's due messages: those of one key in order, or only ones with
 * none. Returning acks each item that was not nacked; throwing nacks all.
 */
export function OnDeferredBatch<T extends object>(
  topic: Topic<T>,
  options?: BatchOptions,
): BatchDecorator<T>;
export function OnDeferredBatch(topic?: string, options?: BatchOptions): MethodDecorator;
export function OnDeferredBatch(...args: [unknown?, BatchOptions?]): MethodDecorator {
  return declaring(args, true);
}

function declaring(args: [unknown?, BatchOptions?], isBatch: boolean): MethodDecorator {
  // An `undefined` that is passed, as by a circular import, is refused at boot.
  const declaration = {
    topic: args.length === 0 ? DEFAULT_TOPIC : args[0],
    options: args[1] ?? {},
    isBatch,
  };
  return (target, key) => {
    // Kept on the class, not the method, which another decorator may swap for a wrapper.
    const declarations = ownDeclarations(target) ?? (new Map() as Declarations);
    declarations.set(key, [declaration, ...(declarations.get(key) ?? [])]);
    Reflect.defineMetadata(DECLARATIONS, declarations, target);
  };
}

/** By method, inherited ones too. An override with decorators of its own replaces its parent's. */
export function declarationsOf(target: object | null): Declarations {
  if (!target) return new Map();
  const inherited = declarationsOf(Object.getPrototypeOf(target) as object | null);
  return new Map([...inherited, ...(ownDeclarations(target) ?? [])]);
}

function ownDeclarations(target: object): Declarations | undefined {
  return Reflect.getOwnMetadata(DECLARATIONS, target) as Declarations | undefined;
}
