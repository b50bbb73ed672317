import {
  ApplicationConfig,
  type ContextId,
  ExternalContextCreator,
  type ModulesContainer,
} from '@nestjs/core';
import { isObservable, lastValueFrom } from 'rxjs';
import { callWrapperOf } from './call-wrapper.js';
import { takeOverFilters, type FiltersCreator } from './filters.js';
import type { Registration } from './registration.js';
import { enhancersOf, type EnhancerInstances } from './unscanned-enhancers.js';

/**
 * The value of `ExecutionContext.getType()` in the guards, interceptors and filters of a handler.
 * `getArgs()` returns the handler's arguments there.
 */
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

/**
 * Pipes see the message as a request body, which `ValidationPipe` checks by default. The second
 * argument, the context, is labelled `UNPIPED` so that no pipe runs on it.
 */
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

/** Wraps a handler in the guards, interceptors, pipes and filters that apply to it. */
export class Enhancers {
  /** Creates the function that runs the guards, the interceptors, the pipes and the handler. */
  private readonly callCreator: ExternalContextCreator;
  /**
   * Creates the function that runs the filters. It is a separate creator because a creator caches
   * each method's parameters, and would run the pipes on them again.
   */
  private readonly filterCreator: ExternalContextCreator;
  /** The enhancers that Pitstop has instantiated for the handler that is being wrapped. */
  private instances?: EnhancerInstances;

  /** `globals` is the app's own configuration, if its global enhancers are to apply. */
  constructor(
    modules: ModulesContainer,
    private readonly globals: ApplicationConfig | undefined,
  ) {
    // Build separate creators, because the app's own always adds the global enhancers, most of
    // which expect an HTTP request.
    const applicationConfig = globals ?? new ApplicationConfig();
    const container = { getModules: () => modules, applicationConfig };
    this.callCreator = ExternalContextCreator.fromContainer(container as never);
    this.filterCreator = ExternalContextCreator.fromContainer(container as never);

    for (const creator of [this.callCreator, this.filterCreator]) {
      for (const name of KIND_CREATORS) {
        this.supplyInstances(Reflect.get(creator, name) as KindCreator);
      }
    }
    takeOverFilters(Reflect.get(this.filterCreator, 'filtersContextCreator') as FiltersCreator);
    const pipe = this.callCreator.getParamValue.bind(this.callCreator);
    this.callCreator.getParamValue = (value, metadata, pipes) =>
      pipe(value, metadata, metadata.data === UNPIPED ? [] : pipes);
  }

  wrap(
    target: object,
    key: string | symbol,
    instances: EnhancerInstances,
    scope?: { contextId: ContextId; inquirerId: string },
  ): Registration['call'] {
    const instance = target as Instance;
    // The method is looked up on each call, so that a spy that a test installs later is called.
    const bare: Method = (message, context) => awaitResult(instance[key]!(message, context));
    const plain: Method = (message, context) => {
      const wrapper = callWrapperOf(context);
      return wrapper ? wrapper.call(() => bare(message, context)) : bare(message, context);
    };
    const method = instance[key]!;
    if (!this.globals && enhancersOf(instance, key).length === 0) return plain;

    Reflect.defineMetadata(PARAMS, PARAMS_METADATA, instance.constructor, key);
    const create = (callback: Method, filters: boolean) => {
      this.instances = instances;
      return (filters ? this.filterCreator : this.callCreator).create(
        instance as never,
        withMetadataOf(callback, method),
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
        if (callWrapperOf(context)?.isCutShort) return;
        // The filters run in a separate call, and the error is rethrown after it. Nest treats an
        // error as handled once a filter returns, which would ack the message.
        const rethrow = () => {
          throw error;
        };
        await create(rethrow, true)(message, context);
        throw error;
      });
  }

  /** Patches a creator to use `instances` for the enhancer classes that Nest has not scanned. */
  private supplyInstances(creator: KindCreator): void {
    const create = creator.createConcreteContext.bind(creator);
    creator.createConcreteContext = (enhancers, ...rest) =>
      create(
        enhancers?.map((enhancer) => this.instances?.get(enhancer) ?? enhancer),
        ...rest,
      );
  }
}

/** Awaits a handler's result. An Observable is awaited until it completes, and may be empty. */
function awaitResult(result: unknown): unknown {
  if (isObservable(result)) return lastValueFrom(result, { defaultValue: undefined });
  return (
    result &&
    Promise.resolve(result).then((value) => (isObservable(value) ? awaitResult(value) : value))
  );
}

/**
 * Copies the metadata and the name of `method` to `callback`, because enhancers read both from the
 * function that Nest is given.
 */
function withMetadataOf(callback: Method, method: Method): Method {
  for (const key of Reflect.getMetadataKeys(method)) {
    Reflect.defineMetadata(key, Reflect.getMetadata(key, method), callback);
  }
  return Object.defineProperty(callback, 'name', { value: method.name });
}
