import { inspect, isDeepStrictEqual } from 'node:util';
import type { mongo } from 'mongoose';
import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import { codeOf, UNAUTHORIZED } from './errors.js';
import { MessageSchema } from './message.schema.js';
import type { Messages } from './messages.js';

const NO_COLLECTION = 26;
const BAD_HINT = 2;

type Index = { key: Record<string, 1>; name: string; sparse?: boolean };

const INDEXES = MessageSchema.indexes().map(
  ([key, { name, sparse }]) => ({ key, name, ...(sparse && { sparse }) }) as Index,
);

/** By key too, as an administrator may have made them under other names. */
export async function missingIndexes(messages: Messages): Promise<Index[]> {
  const keysOf = (key: object) => Object.entries(key).map(([name, way]) => [name, Number(way)]);
  try {
    const existing = (await messages.send((collection, options) =>
      collection.listIndexes(options).toArray(),
    )) as mongo.IndexDescriptionInfo[];
    const isThere = ({ key, name }: Index) =>
      existing.some(
        (index) =>
          index.name === name ||
          (isDeepStrictEqual(keysOf(index.key), keysOf(key)) && !index.partialFilterExpression),
      );
    return INDEXES.filter((index) => !isThere(index));
  } catch (error) {
    if (codeOf(error) === NO_COLLECTION) return INDEXES;
    if (codeOf(error) !== UNAUTHORIZED) throw error;
  }

  const missing: Index[] = [];
  for (const index of INDEXES) if (!(await answersHint(messages, index))) missing.push(index);
  return missing;
}

/** For a user who may not list indexes. With no collection any hint passes, but no index is in the plan. */
async function answersHint(messages: Messages, { key }: Index): Promise<boolean> {
  const explain = { hint: key, limit: 1, projection: { _id: 1 } };
  try {
    const plan = await messages.send((collection, options) =>
      collection.find({}, { ...explain, ...options }).explain('queryPlanner'),
    );
    return inspect(plan, { depth: Infinity }).includes("stage: 'IXSCAN'");
  } catch (error) {
    if (codeOf(error) === BAD_HINT) return false;
    throw error;
  }
}

export async function createIndexes({ connection }: Messages, indexes: Index[]): Promise<void> {
  const { collection, standalone } = connection;
  try {
    // A majority, as the default waits for every member and so hangs the boot while one is down.
    await collection.createIndexes(indexes, standalone ? {} : { commitQuorum: 'majority' });
  } catch (cause) {
    if (codeOf(cause) !== UNAUTHORIZED) throw cause;
    const calls = indexes.map(
      ({ key, ...options }) =>
        `db.getCollection(${show(collection.collectionName)})` +
        `.createIndex(${JSON.stringify(key)}, ${JSON.stringify(options)})`,
    );
    throw new PitstopError(
      'PITSTOP_SETUP',
      `Pitstop's indexes are missing, and its MongoDB user may not create them. Grant ` +
        `createIndex, or run: ${calls.join('; ')}`,
      { cause },
    );
  }
}
