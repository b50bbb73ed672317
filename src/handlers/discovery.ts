import type { Type } from '@nestjs/common';
import { ContextIdFactory, type ModulesContainer } from '@nestjs/core';
import { PitstopError } from '../core/errors.js';
import type { Enhancers } from './enhancers.js';
import { type Declaration, declarationsOf } from './on-deferred-message.js';
import type { Registration } from './registration.js';
import {
  classesAmong,
  enhancersOf,
  isRequestScoped,
  instantiateEnhancers,
  type Module,
  moduleRefOf,
} from './unscanned-enhancers.js';

type Wrapper = NonNullable<ReturnType<Module['providers']['get']>>;

export interface DiscoveredHandler extends Pick<Registration, 'name' | 'call'> {
  declarations: Declaration[];
}

/** Finds every decorated method of the app's providers and controllers, each exactly once. */
export function discoverHandlers(
  modules: ModulesContainer,
  enhancers: Enhancers,
): Promise<DiscoveredHandler[]> {
  const entries = [...modules.values()]
    .flatMap((module) =>
      [...module.providers.values(), ...module.controllers.values()].map((wrapper) => ({
        module,
        wrapper,
      })),
    )
    .filter(({ wrapper }) => !wrapper.isAlias)
    // Class providers come first, because a factory may merely return the instance of one.
    .sort((a, b) => Number(isOwnClass(b.wrapper)) - Number(isOwnClass(a.wrapper)));

  const seen = new Set<unknown>();
  const handlers = entries.flatMap(({ module, wrapper }) => {
    const scoped = !wrapper.isDependencyTreeStatic() || wrapper.isTransient;
    const host = scoped ? prototypeOf(wrapper) : wrapper.instance;
    if (typeof host !== 'object' || host === null) return [];

    // A class that two modules list counts as one handler, so its token identifies it too.
    // Factories may create distinct instances of one class, and each of those counts.
    const identities = isOwnClass(wrapper) ? [host, wrapper.token] : [host];
    const known = identities.some((identity) => seen.has(identity));
    for (const identity of identities) seen.add(identity);
    if (known) return [];

    refuseStaticHandlers(host);
    return [...declarationsOf(host)].map(async ([key, declarations]) => {
      const unscanned = isOwnClass(wrapper) ? [] : classesAmong(enhancersOf(host, key));
      const call =
        scoped || unscanned.some((type) => isRequestScoped(type, modules))
          ? callPerDelivery({ module, wrapper, key, unscanned }, enhancers)
          : enhancers.wrap(host, key, await instantiateEnhancers(module, unscanned));
      return { name: `${host.constructor.name}.${String(key)}`, call, declarations };
    });
  });
  return Promise.all(handlers);
}

/** Whether a class is provided under its own token, and not by a factory or a value. */
function isOwnClass({ metatype, token }: Wrapper): boolean {
  return metatype === token;
}

/**
 * Returns the prototype of a scoped provider, which has no instance at boot. The class that a
 * factory creates is known only if the factory's token is that class.
 */
function prototypeOf({ inject, metatype, token }: Wrapper): unknown {
  const type = inject ? token : metatype;
  return typeof type === 'function' ? type.prototype : undefined;
}

/**
 * Returns a function that resolves the provider and its enhancers anew for each delivery, as far as
 * they are scoped. Injecting `REQUEST` there yields `{ message, context }`.
 */
function callPerDelivery(
  method: { module: Module; wrapper: Wrapper; key: string | symbol; unscanned: Type[] },
  enhancers: Enhancers,
): Registration['call'] {
  const { module, wrapper, key, unscanned } = method;
  const moduleRef = moduleRefOf(module);
  const isShared = wrapper.isDependencyTreeStatic() && !wrapper.isTransient;
  return async (message, context) => {
    const contextId = ContextIdFactory.create();
    moduleRef.registerRequestByContextId({ message, context }, contextId);
    const instance = isShared
      ? (wrapper.instance as object)
      : await moduleRef.resolve(wrapper.token as Type<object>, contextId, { strict: true });
    const instances = await instantiateEnhancers(module, unscanned, contextId);
    const scope = { contextId, inquirerId: wrapper.id };
    return enhancers.wrap(instance, key, instances, scope)(message, context);
  };
}

function refuseStaticHandlers(host: object): void {
  const type = (Object.getPrototypeOf(host) === null ? undefined : host.constructor) as unknown;
  if (typeof type !== 'function') return;
  const [key] = declarationsOf(type).keys();
  if (key === undefined) return;
  throw new PitstopError(
    'PITSTOP_SETUP',
    `${type.name}.${String(key)} is static. @OnDeferredMessage needs an instance method.`,
  );
}
