import type { Type } from '@nestjs/common';
import { ContextIdFactory, ModuleRef, type ModulesContainer } from '@nestjs/core';
import { PitstopError } from '../core/errors.js';
import type { Enhancers } from './enhancers.js';
import { declarationsOf, type Declaration } from './on-deferred-message.js';
import type { Subscription } from './subscription.js';

type Module = NonNullable<ReturnType<ModulesContainer['get']>>;
type Wrapper = NonNullable<ReturnType<Module['providers']['get']>>;

export interface Handler extends Pick<Subscription, 'name' | 'call'> {
  declarations: Declaration[];
}

/** Every decorated method of the app's providers and controllers, once each. */
export function discoverHandlers(modules: ModulesContainer, enhancers: Enhancers): Handler[] {
  const entries = [...modules.values()]
    .flatMap((module) =>
      [...module.providers.values(), ...module.controllers.values()].map((wrapper) => ({
        module,
        wrapper,
      })),
    )
    .filter(({ wrapper }) => !wrapper.isAlias)
    // Classes first: a factory may only pass on the instance of one.
    .sort((a, b) => Number(isOwnClass(b.wrapper)) - Number(isOwnClass(a.wrapper)));

  const seen = new Set<unknown>();
  return entries.flatMap(({ module, wrapper }) => {
    const scoped = !wrapper.isDependencyTreeStatic() || wrapper.isTransient;
    const host = scoped ? prototypeOf(wrapper) : wrapper.instance;
    if (typeof host !== 'object' || host === null) return [];

    // A class that two modules list is one handler. Factories may make different ones of a class.
    const identities = isOwnClass(wrapper) ? [host, wrapper.token] : [host];
    const known = identities.some((identity) => seen.has(identity));
    for (const identity of identities) seen.add(identity);
    if (known) return [];

    refuseStaticHandlers(host);
    return [...declarationsOf(host)].map(([key, declarations]) => ({
      name: `${host.constructor.name}.${String(key)}`,
      call: scoped ? perDelivery(module, wrapper, key, enhancers) : enhancers.wrap(host, key),
      declarations,
    }));
  });
}

function isOwnClass({ metatype, token }: Wrapper): boolean {
  return metatype === token;
}

/** What a scoped factory makes is known at boot only if its token is the class. */
function prototypeOf({ inject, metatype, token }: Wrapper): unknown {
  const type = inject ? token : metatype;
  return typeof type === 'function' ? type.prototype : undefined;
}

/** A fresh instance for each delivery, to which `REQUEST` gives `{ message, context }`. */
function perDelivery(
  module: Module,
  wrapper: Wrapper,
  key: string | symbol,
  enhancers: Enhancers,
): Subscription['call'] {
  const moduleRef = module.getProviderByKey<ModuleRef>(ModuleRef).instance;
  return async (message, context) => {
    const contextId = ContextIdFactory.create();
    moduleRef.registerRequestByContextId({ message, context }, contextId);
    const instance = await moduleRef.resolve(wrapper.token as Type<object>, contextId, {
      strict: true,
    });
    return enhancers.wrap(instance, key, { contextId, inquirerId: wrapper.id })(message, context);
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
