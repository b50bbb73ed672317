// Checks for settings that an administrator may have put on the collection or its indexes, which
// harm Pitstop and which its requests cannot override.
import type { mongo } from 'mongoose';
import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import type { Warn } from '../../core/warnings.js';
import { codeOf, UNAUTHORIZED } from './errors.js';
import type { Messages } from './messages.js';

const USE_ANOTHER = 'Give Pitstop a collection of its own, with the `collection` option.';

/** Throws if the configured name belongs to a view or a time series. */
export function refuseUnusable(info: mongo.CollectionInfo | undefined): void {
  if (!info?.type || info.type === 'collection') return;
  const kind = info.type === 'timeseries' ? 'time series' : info.type;
  throw new PitstopError(
    'PITSTOP_SETUP',
    `${show(info.name)} is a ${kind}, which cannot hold messages. ${USE_ANOTHER}`,
  );
}

export function warnOfCollection(info: mongo.CollectionInfo | undefined, warn: Warn): void {
  const { capped, collation } = info?.options ?? {};
  const warnThatIt = (problem: string) =>
    warn(`The collection ${show(info!.name)} ${problem}. ${USE_ANOTHER}`);
  if (capped) warnThatIt('is capped, so MongoDB deletes its oldest messages, delivered or not');
  if (collation) {
    warnThatIt('has a collation, so ids or topics that differ may be taken for the same');
  }
}

export function warnOfIndexes(name: string, indexes: mongo.IndexDescriptionInfo[], warn: Warn) {
  for (const index of indexes) {
    const harm = harmOf(index);
    if (!harm) continue;
    const remedy = index.hidden ? 'unhideIndex' : 'dropIndex';
    warn(
      `The index ${show(index.name)} ${harm}. ` +
        `Run: db.getCollection(${show(name)}).${remedy}(${show(index.name)})`,
    );
  }
}

/** Returns the end of a sentence that says why an index is harmful, if it is. */
function harmOf(index: mongo.IndexDescriptionInfo): string | undefined {
  const { key, name, unique, hidden, expireAfterSeconds } = index;
  if (hidden && name?.startsWith('pitstop_')) return 'is hidden, so requests read every message';
  if (hidden) return undefined;
  if (expireAfterSeconds !== undefined) return 'has a TTL, which may delete an undelivered message';
  if (unique && !('_id' in key)) return 'is unique, so it may refuse a message';
  return undefined;
}

/**
 * Warns if the collection is sharded on any field but `_id`. The check is skipped if the user may
 * not read the cluster's configuration.
 */
export async function warnOfShardKey(messages: Messages, warn: Warn): Promise<void> {
  const { client, collection } = messages.connection;
  const shardedCollections = client
    .db('config')
    .collection<{ _id: string; key: object }>('collections');
  const found = await messages
    .send((_, options) =>
      shardedCollections.findOne(
        { _id: collection.namespace, unsplittable: { $ne: true } },
        { ...options, raw: false, readPreference: 'primary', readConcern: { level: 'local' } },
      ),
    )
    .catch((error) => {
      if (codeOf(error) !== UNAUTHORIZED) throw error;
    });
  const fields = Object.keys(found?.key ?? {}).filter((field) => field !== '_id');
  if (fields.length === 0) return;
  warn(
    `The shard key of ${show(collection.collectionName)} holds ${fields.map(show).join(', ')}, so ` +
      "ids are not unique, and writes may be refused. Reshard it on { _id: 'hashed' }.",
  );
}
