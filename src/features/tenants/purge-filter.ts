import { PitstopValidationError } from '../../core/errors.js';
import { parseKey, RESERVED_PREFIX, type MessageId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import { parseTag } from '../../core/message/tags.js';
import { isPlainObject } from '../../core/message/values.js';
import { parsePrefix, refuseBlanks } from '../../producer/filter.js';

/** Selects what `purge` deletes. It has exactly one of these fields. */
export type PurgeFilter =
  | { tag: MessageId; key?: never; idPrefix?: never }
  | { key: MessageId; tag?: never; idPrefix?: never }
  | { idPrefix: string; tag?: never; key?: never };

/** `PurgeFilter` after validation. */
export type Selection = { tag: string } | { key: string } | { idPrefix: string };

export function parsePurgeFilter(given: PurgeFilter | undefined): Selection {
  const filter = given ?? ({} as Partial<PurgeFilter>);
  const names = isPlainObject(filter) ? Object.keys(filter) : [];
  if (names.length !== 1 || !['tag', 'key', 'idPrefix'].includes(names[0]!)) {
    throw new PitstopValidationError(
      `purge needs exactly one of \`tag\`, \`key\` and \`idPrefix\`; got ${describe(given)}.`,
    );
  }
  refuseBlanks(filter, 'Give it a value');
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
