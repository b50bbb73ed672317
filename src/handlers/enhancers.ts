import type { ExceptionFilter } from '@nestjs/common';
import {
  ApplicationConfig,
  type ContextId,
  ExternalContextCreator,
  type ModulesContainer,
} from '@nestjs/core';
import { isObservable, lastValueFrom } from 'rxjs';
import type { Subscription } from './subscription.js';
import { enhancersOf, type Made } from './unscanned.js';

/** What `ExecutionContext.getType()` gives around a handler. Its arguments are the handler's. */
export const PITSTOP_CONTEXT = 'pitstop';

type Method = (...args: unknown[]) => unknown;
type Instance = Record<string | symbol, Method>;

/** The fields of an `ExternalContextCreator` that each turn one kind of enhancer into instances. */
const KIND_CREATORS = ['guards', 'interceptors', 'pipes', 'filters'].map(
  (kind) => `${kind}ContextCreator`,
);

interface KindCreator {
  createConcreteContext(enhancers: unknown[] | undefined, ...rest: unknown[]): unknown;
}

/** To pipes the message is a body, the one kind that `ValidationPipe` checks by default. */
const PARAMS = 'pitstop:params';
const BODY = 3;
const UNPIPED = 'pitstop:context';
const PARAMS_METADATA = {
  [`${BODY}:0`]: { index: 0, data: undefined, pipes: [] },
  [`${BODY}:1`]: { index: 1, data: UNPIPED, pipes: [] },
};
const PARAMS_FACTORY = {
  exchangeKeyForValue: (_type: number, data: unknown, args: unknown[]) =>
    args[data === UNPIPED ? 1 : 0],
};

/** Matches last, and spares the log Nest's own line for an error that Pitstop reports itself. */
const LAST_FILTER: ExceptionFilter = { catch: () => null };

/** Wraps a handler in the guards, interceptors, pipes and filters that apply to it. */
export class Enhancers {
  private readonly runs: ExternalContextCreator;
  /** One of its own, as a creator remembers each method's parameters, and would pipe them again. */
  private readonly filters: ExternalContextCreator;
  /** Those of the handler that is being wrapped. */
  private made?: Made;

  /** `globals` is the app's own configuration, if its global enhancers are to apply. */
  constructor(
    modules: ModulesContainer,
    private readonly globals: ApplicationConfig | undefined,
  ) {
    // The app's own creator always adds its global enhancers, which mostly expect an HTTP request.
    const base = globals ?? new ApplicationConfig();
    const applicationConfig = Object.create(base) as ApplicationConfig;
    applicationConfig.getGlobalFilters = () => [LAST_FILTER, ...base.getGlobalFilters()];
    const container = { getModules: () => modules, applicationConfig };
    this.runs = ExternalContextCreator.fromContainer(container as never);
    this.filters = ExternalContextCreator.fromContainer(container as never);

    for (const creator of [this.runs, this.filters]) {
      for (const name of KIND_CREATORS) this.offerMade(Reflect.get(creator, name) as KindCreator);
    }
    const pipe = this.runs.getParamValue.bind(this.runs);
    this.runs.getParamValue = (value, metadata, pipes) =>
      pipe(value, metadata, metadata.data === UNPIPED ? [] : pipes);
  }

  wrap(
    target: object,
    key: string | symbol,
    made: Made,
    scope?: { contextId: ContextId; inquirerId: string },
  ): Subscription['call'] {
    const instance = target as Instance;
    // Looked up on each call, so that a spy in a test is seen.
    const plain: Method = (message, context) => settled(instance[key]!(message, context));
    const method = instance[key]!;
    if (!this.globals && enhancersOf(instance, key).length === 0) return plain;

    Reflect.defineMetadata(PARAMS, PARAMS_METADATA, instance.constructor, key);
    const create = (callback: Method, filters: boolean) => {
      this.made = made;
      return (filters ? this.filters : this.runs).create(
        instance as never,
        standIn(callback, method),
        key as string,
        PARAMS,
        filters ? undefined : PARAMS_FACTORY,
        scope?.contextId,
        scope?.inquirerId,
        { guards: !filters, interceptors: !filters, filters },
        PITSTOP_CONTEXT,
      );
    };

    const run = create(plain, false);
    return (message, context) =>
      run(message, context).catch(async (error: unknown) => {
        // Filters run apart, as to Nest one that returns has handled the error: that would ack.
        const rethrow = () => {
          throw error;
        };
        await create(rethrow, true)(message, context);
        throw error;
      });
  }

  private offerMade(creator: KindCreator): void {
    const create = creator.createConcreteContext.bind(creator);
    creator.createConcreteContext = (enhancers, ...rest) =>
      create(
        enhancers?.map((enhancer) => this.made?.get(enhancer) ?? enhancer),
        ...rest,
      );
  }
}

/** An Observable is awaited to its end. It may well be empty. */
function settled(result: unknown): unknown {
  if (isObservable(result)) return lastValueFrom(result, { defaultValue: undefined });
  return (
    result &&
    Promise.resolve(result).then((value) => (isObservable(value) ? settled(value) : value))
  );
}

/** Enhancers find their metadata, and the handler's name, on the function that they are given. */
function standIn(callback: Method, method: Method): Method {
  for (const key of Reflect.getMetadataKeys(method)) {
    Reflect.defineMetadata(key, Reflect.getMetadata(key, method), callback);
  }
  return Object.defineProperty(callback, 'name', { value: method.name });
}
