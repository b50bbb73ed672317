import { Scope, type Type } from '@nestjs/common';
import {
  EXCEPTION_FILTERS_METADATA,
  GUARDS_METADATA,
  INTERCEPTORS_METADATA,
  PARAMTYPES_METADATA,
  PIPES_METADATA,
  PROPERTY_DEPS_METADATA,
  SCOPE_OPTIONS_METADATA,
  SELF_DECLARED_DEPS_METADATA,
} from '@nestjs/common/constants.js';
import { type ContextId, ModuleRef, type ModulesContainer } from '@nestjs/core';

// Nest instantiates the enhancers (guards, interceptors, pipes and filters) of the classes that it
// scans. It cannot scan the result of a factory or a value provider, and silently skips their
// enhancers. The functions in this file instantiate those.

export type Module = NonNullable<ReturnType<ModulesContainer['get']>>;

/** Maps the class of each enhancer to its instance. */
export type EnhancerInstances = ReadonlyMap<unknown, unknown>;

const KINDS = [GUARDS_METADATA, INTERCEPTORS_METADATA, PIPES_METADATA, EXCEPTION_FILTERS_METADATA];

const metadataList = <T>(key: string, on: object) => (Reflect.getMetadata(key, on) ?? []) as T[];

/** Returns the enhancers of a method and of its class. Each is a class or an instance. */
export function enhancersOf(host: object, key: string | symbol): unknown[] {
  const method = Reflect.get(host, key) as object;
  return KINDS.flatMap((kind) => [
    ...metadataList(kind, host.constructor),
    ...metadataList(kind, method),
  ]);
}

export function classesAmong(enhancers: unknown[]): Type[] {
  return [...new Set(enhancers)].filter((enhancer) => typeof enhancer === 'function') as Type[];
}

export async function instantiateEnhancers(
  module: Module,
  types: Type[],
  contextId?: ContextId,
): Promise<EnhancerInstances> {
  const instances = new Map<unknown, unknown>();
  for (const type of types) {
    // Prefer the module's own instance, because a test may have overridden it.
    const known = module.injectables.get(type);
    const shared = known && known.isDependencyTreeStatic() && !known.isTransient;
    instances.set(
      type,
      shared ? known.instance : await moduleRefOf(module).create(type, contextId),
    );
  }
  return instances;
}

export function moduleRefOf(module: Module): ModuleRef {
  return module.getProviderByKey<ModuleRef>(ModuleRef).instance;
}

/** Whether the class, or a provider that it injects, is request-scoped. */
export function isRequestScoped(type: Type, modules: ModulesContainer): boolean {
  const options = Reflect.getMetadata(SCOPE_OPTIONS_METADATA, type) as
    { scope?: Scope } | undefined;
  const tokens = [
    ...metadataList<Type>(PARAMTYPES_METADATA, type),
    ...metadataList<{ param: Type }>(SELF_DECLARED_DEPS_METADATA, type).map(({ param }) => param),
    ...metadataList<{ type: Type }>(PROPERTY_DEPS_METADATA, type).map((property) => property.type),
  ];
  const isScoped = (token: Type) =>
    [...modules.values()].some(
      ({ providers }) => providers.get(token)?.isDependencyTreeStatic() === false,
    );
  return options?.scope === Scope.REQUEST || tokens.some(isScoped);
}
