import { RESERVED_PREFIX } from './id.js';

/**
 * The ids of a topic's declared schedule. The first release fails to boot on a newer format under
 * the id that it declares, so a schedule that needs one has an id of its own.
 */
export function declaredIds(topic: string): [plain: string, extended: string] {
  return [`${RESERVED_PREFIX}schedule:${topic}`, `${RESERVED_PREFIX}extended-schedule:${topic}`];
}

export const DECLARED_PREFIXES = declaredIds('');

export function isDeclared({ id, topic }: { id: string; topic: string }): boolean {
  return declaredIds(topic).includes(id);
}
