import { RESERVED_PREFIX } from './id.js';

/**
 * Returns the two ids that a topic's declared schedule can have. 0.1.0 fails to boot if it finds a
 * record of a newer format under the id that it declares, so a schedule that needs the extended
 * format is stored under the second id.
 */
export function declaredIds(topic: string): [plain: string, extended: string] {
  return [`${RESERVED_PREFIX}schedule:${topic}`, `${RESERVED_PREFIX}extended-schedule:${topic}`];
}

export const DECLARED_PREFIXES = declaredIds('');

export function isDeclared({ id, topic }: { id: string; topic: string }): boolean {
  return declaredIds(topic).includes(id);
}
