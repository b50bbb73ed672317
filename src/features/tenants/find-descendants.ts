// A child, a copy, a dead occurrence and an `onDead` message have ids of Pitstop's own, so no index
// finds them by the id of the message that they stem from. This file reads them all instead.
import {
  CHILD_PREFIX,
  COPY_PREFIX,
  DEAD_OCCURRENCE_PREFIX,
  ON_DEAD_PREFIX,
} from '../../core/message/derived-id.js';
import { RESERVED_PREFIX } from '../../core/message/id.js';
import { termsOf } from '../../core/terms/terms.js';
import { digestOf } from '../../core/unique.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { HistoryRow } from '../../storage/history.js';
import { rootIdOf } from '../../storage/lineage.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Details } from '../history/rows.js';

const PAGE_SIZE = 500;

/** The ids of messages, and the places of history rows. */
export interface Descendants {
  ids: string[];
  places: string[];
}

/** A child of 0.2.0, or one of its history rows. Only its id says who its parent was. */
type OldChild = { id: string; place?: string };

/** Finds the messages and history rows that stem from a message whose id has this prefix. */
export async function findDescendants(
  callLimiter: CallLimiter,
  idPrefix: string,
): Promise<Descendants> {
  const found: Descendants = { ids: [], places: [] };
  const oldChildren: OldChild[] = [];
  const prefixes = [
    CHILD_PREFIX,
    DEAD_OCCURRENCE_PREFIX,
    ON_DEAD_PREFIX,
    COPY_PREFIX + idPrefix,
    COPY_PREFIX + RESERVED_PREFIX,
  ];
  for (const prefix of prefixes) {
    for await (const record of readMessages(callLimiter, prefix)) {
      const { id } = record;
      if (prefix === CHILD_PREFIX && !termsOf(record).rootId) oldChildren.push({ id });
      else if (rootIdOf(record).startsWith(idPrefix)) found.ids.push(id);
    }
  }
  for (const prefix of [CHILD_PREFIX, ON_DEAD_PREFIX]) {
    for await (const { id, place, details } of readRows(callLimiter, prefix)) {
      const { rootId } = (details ?? {}) as Partial<Details>;
      if (rootId === undefined) oldChildren.push({ id, place });
      else if (rootId.startsWith(idPrefix)) found.places.push(place);
    }
  }

  if (oldChildren.length === 0) return found;
  for (const { id, place } of childrenOf(await readVersions(callLimiter, idPrefix), oldChildren)) {
    if (place === undefined) found.ids.push(id);
    else found.places.push(place);
  }
  return found;
}

/**
 * Returns the versions that the messages with this prefix have, or had according to the history.
 */
async function readVersions(callLimiter: CallLimiter, idPrefix: string): Promise<Set<string>> {
  const versions = new Set<string>();
  for await (const { version } of readMessages(callLimiter, idPrefix)) versions.add(version);
  for await (const { details } of readRows(callLimiter, idPrefix)) {
    const { deliveryKey = '' } = (details ?? {}) as Partial<Details>;
    versions.add(deliveryKey.split(':')[0]!);
  }
  return versions;
}

/**
 * Returns the children of these versions, their children and so on. The id of a child contains its
 * parent's version, and a child's own version is the digest of its id.
 */
function childrenOf(versions: Set<string>, candidates: OldChild[]): OldChild[] {
  const parentVersionOf = ({ id }: OldChild) => id.slice(CHILD_PREFIX.length).split(':')[0]!;
  const children = candidates.filter((child) => versions.has(parentVersionOf(child)));
  if (children.length === 0) return [];
  return children.concat(childrenOf(new Set(children.map(({ id }) => digestOf(id))), candidates));
}

async function* readMessages(callLimiter: CallLimiter, idPrefix: string) {
  let after: MessageRecord | undefined;
  do {
    const page = await callLimiter.use('read', 'purge', (storage, now, deadline) =>
      storage.list({ idPrefix, after, limit: PAGE_SIZE }, now, deadline),
    );
    yield* page;
    after = page[PAGE_SIZE - 1];
  } while (after);
}

async function* readRows(callLimiter: CallLimiter, idPrefix: string) {
  let after: HistoryRow | undefined;
  do {
    const page = await callLimiter.use(
      'read',
      'purge',
      async ({ history }, _, deadline) =>
        (await history?.scan?.({ idPrefix, after, limit: PAGE_SIZE }, deadline)) ?? [],
    );
    yield* page;
    after = page[PAGE_SIZE - 1];
  } while (after);
}
