import { PitstopValidationError } from '../errors.js';
import { parseId, RESERVED_PREFIX } from './id.js';
import { show } from './show.js';

const MAX_TAGS = 8;

/** Validates the option `tags`, and returns its distinct tags as text. */
export function parseTags(value: unknown): string[] {
  if (!Array.isArray(value)) {
    throw new PitstopValidationError(
      `\`tags\` must be a list such as ['tenant:7']; got ${show(value)}.`,
    );
  }
  return [...new Set(Array.from(value, parseTag))];
}

export function parseTag(value: unknown): string {
  const tag = parseId(value, 'a tag');
  if (isAppTag(tag)) return tag;
  throw new PitstopValidationError(
    `${show(tag)} cannot be a tag: those that begin with '${RESERVED_PREFIX}' are reserved for Pitstop.`,
  );
}

/** Returns whether a tag came from the app. Pitstop's own tags are neither shown nor counted. */
export function isAppTag(tag: string): boolean {
  return !tag.startsWith(RESERVED_PREFIX);
}

/** Returns the inherited tags followed by a message's own. Throws if they are too many together. */
export function joinTags(inherited: readonly string[], own: readonly string[]): string[] {
  const tags = [...new Set([...inherited, ...own])];
  const count = tags.filter(isAppTag).length;
  if (count <= MAX_TAGS) return tags;
  const source = count > own.length ? ', with those that it inherits' : '';
  throw new PitstopValidationError(
    `A message may have up to ${MAX_TAGS} \`tags\`, and this one has ${count}${source}.`,
  );
}
