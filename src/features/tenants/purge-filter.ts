import { PitstopValidationError } from '../../core/errors.js';
import { parseKey, RESERVED_PREFIX, type MessageId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import { parseTag } from '../../core/message/tags.js';
import { isPlainObject } from '../../core/message/values.js';
import { parsePrefix } from '../../producer/filter.js';

/** Selects what `purge` deletes. It has exactly one of these fields. */
export type PurgeFilter =
  | { tag: MessageId; key?: never; idPrefix?: never }
  | { key: MessageId; tag?: never; idPrefix?: never }
  | { idPrefix: string; tag?: never; key?: never };

/** `PurgeFilter` after validation. */
export type Selection = { tag: string } | { key: string } | { idPrefix: string };

export function parsePurgeFilter(given: PurgeFilter | undefined): Selection {
  const filter = given ?? ({} as Partial<PurgeFilter>);
  const [first, ...others] = isPlainObject(filter) ? Object.entries<unknown>(filter) : [];
  if (!first || others.length > 0 || !['tag', 'key', 'idPrefix'].includes(first[0])) {
    throw new PitstopValidationError(
      `purge needs exactly one of \`tag\`, \`key\` and \`idPrefix\`; got ${describe(given)}.`,
    );
  }
  const [name, value] = first;
  if (value === undefined || value === '') {
    throw new PitstopValidationError(
      `\`${name}\` is ${show(value)}, which would match every message. Give it a value.`,
    );
  }
  if (filter.tag !== undefined) return { tag: parseTag(filter.tag) };
  if (filter.key !== undefined) return { key: parseKey(filter.key) };

  const idPrefix = parsePrefix(filter.idPrefix)!;
  if (RESERVED_PREFIX.startsWith(idPrefix) || idPrefix.startsWith(RESERVED_PREFIX)) {
    throw new PitstopValidationError(
      `The \`idPrefix\` ${show(idPrefix)} matches ids that begin with '${RESERVED_PREFIX}', such as ` +
        "those of other messages' children. Give a prefix that only your own ids have.",
    );
  }
  return { idPrefix };
}

function describe(given: unknown): string {
  if (!isPlainObject(given)) return show(given);
  return Object.keys(given).map(show).join(' and ') || 'none';
}
