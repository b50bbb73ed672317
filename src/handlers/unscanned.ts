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

// Nest makes the enhancers of the classes that it scans. It cannot see into a factory or a value,
// and skips their enhancers without a word, so these are made here.

export type Module = NonNullable<ReturnType<ModulesContainer['get']>>;

/** Enhancers by their classes. */
export type Made = ReadonlyMap<unknown, unknown>;

const KINDS = [GUARDS_METADATA, INTERCEPTORS_METADATA, PIPES_METADATA, EXCEPTION_FILTERS_METADATA];

const listed = <T>(key: string, on: object) => (Reflect.getMetadata(key, on) ?? []) as T[];

/** Those of a method and its class: each a class, or an instance. */
export function enhancersOf(host: object, key: string | symbol): unknown[] {
  const method = Reflect.get(host, key) as object;
  return KINDS.flatMap((kind) => [...listed(kind, host.constructor), ...listed(kind, method)]);
}

export function classesAmong(enhancers: unknown[]): Type[] {
  return [...new Set(enhancers)].filter((enhancer) => typeof enhancer === 'function') as Type[];
}

export async function make(module: Module, types: Type[], contextId?: ContextId): Promise<Made> {
  const made = new Map<unknown, unknown>();
  for (const type of types) {
    // The module's own may be one that a test has overridden.
    const known = module.injectables.get(type);
    const shared = known && known.isDependencyTreeStatic() && !known.isTransient;
    made.set(type, shared ? known.instance : await refOf(module).create(type, contextId));
  }
  return made;
}

export function refOf(module: Module): ModuleRef {
  return module.getProviderByKey<ModuleRef>(ModuleRef).instance;
}

/** Whether the class, or something that it injects, is made anew for each request. */
export function isRequestScoped(type: Type, modules: ModulesContainer): boolean {
  const options = Reflect.getMetadata(SCOPE_OPTIONS_METADATA, type) as
    { scope?: Scope } | undefined;
  const tokens = [
    ...listed<Type>(PARAMTYPES_METADATA, type),
    ...listed<{ param: Type }>(SELF_DECLARED_DEPS_METADATA, type).map(({ param }) => param),
    ...listed<{ type: Type }>(PROPERTY_DEPS_METADATA, type).map((property) => property.type),
  ];
  const isScoped = (token: Type) =>
    [...modules.values()].some(
      ({ providers }) => providers.get(token)?.isDependencyTreeStatic() === false,
    );
  return options?.scope === Scope.REQUEST || tokens.some(isScoped);
}
