import { setTimeout as sleep } from 'node:timers/promises';
import { inspect, isDeepStrictEqual } from 'node:util';
import type { mongo } from 'mongoose';
import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import { codeOf, UNAUTHORIZED } from './errors.js';
import { waitForMajority } from './locks.js';
import { MessageSchema } from './message.schema.js';
import type { Messages } from './messages.js';
import { runBetweenTransactions } from './open-transactions.js';

const NO_COLLECTION = 26;
const BAD_HINT = 2;

/** How often Pitstop checks that a majority is still reachable while an index is built. */
const CHECK_MAJORITY_EVERY = 1_000;
/** How many milliseconds a boot or a periodic check waits for transactions before a build. */
const PATIENCE = 10_000;

export interface Index {
  key: Record<string, 1>;
  name: string;
  partialFilterExpression?: mongo.Document;
}

const INDEXES = MessageSchema.indexes().map(
  ([key, { name, partialFilterExpression }]) =>
    ({ key, name, ...(partialFilterExpression && { partialFilterExpression }) }) as Index,
);

interface Survey {
  /** Whether the collection is known not to exist. */
  isNew?: boolean;
  existing: mongo.IndexDescriptionInfo[];
  missing: Index[];
  /**
   * The indexes whose only substitute is the sparse index of 0.1.0, if this client uses the strict
   * Stable API, under which the planner ignores that index.
   */
  onlySparse: Index[];
}

/**
 * Finds out which of `indexes` the collection lacks. It compares keys as well as names, because an
 * administrator may have created the indexes under other names.
 */
export async function surveyIndexes(messages: Messages, indexes = INDEXES): Promise<Survey> {
  try {
    const existing = (await messages.send((collection, options) =>
      collection.listIndexes(options).toArray(),
    )) as mongo.IndexDescriptionInfo[];
    const substitutesFor = (index: Index) =>
      existing.filter((other) => canSubstitute(other, index));
    const missing = indexes.filter((index) => substitutesFor(index).length === 0);
    const strict = messages.connection.client.options.serverApi?.strict;
    const onlySparse = indexes.filter(
      (index) =>
        strict && !missing.includes(index) && substitutesFor(index).every(({ sparse }) => sparse),
    );
    return { existing, missing, onlySparse };
  } catch (error) {
    if (codeOf(error) === NO_COLLECTION) {
      return { isNew: true, existing: [], missing: indexes, onlySparse: [] };
    }
    if (codeOf(error) !== UNAUTHORIZED) throw error;
  }

  // The user may not list indexes, so test for each one with a query.
  const missing: Index[] = [];
  for (const index of indexes) {
    const exists = await existsByHint(messages, index);
    if (!exists) missing.push(index);
  }
  return { existing: [], missing, onlySparse: [] };
}

/** Whether the existing index `other` is `index`, or can be used in its place. */
function canSubstitute(other: mongo.IndexDescriptionInfo, index: Index): boolean {
  const keysOf = (key: object) =>
    Object.entries(key).map(([name, direction]) => [name, Number(direction)]);
  const { partialFilterExpression: partialFilter } = other;
  const covers = !partialFilter || isDeepStrictEqual(partialFilter, index.partialFilterExpression);
  const sameKey = isDeepStrictEqual(keysOf(other.key), keysOf(index.key));
  return other.name === index.name || (sameKey && covers);
}

/**
 * Tests whether an index exists by explaining a query that hints it. If the collection does not
 * exist, the server accepts any hint, so this also checks that the plan scans an index.
 */
async function existsByHint(messages: Messages, { key, name }: Index): Promise<boolean> {
  // Try the name first, because the server rejects a key as a hint if two indexes have that key.
  for (const hint of [name, key]) {
    const explain = { hint, limit: 1, projection: { _id: 1 } };
    try {
      const plan = await messages.send((collection, options) =>
        collection.find({}, { ...explain, ...options }).explain('queryPlanner'),
      );
      return inspect(plan, { depth: Infinity }).includes("stage: 'IXSCAN'");
    } catch (error) {
      if (codeOf(error) !== BAD_HINT) throw error;
    }
  }
  return false;
}

/**
 * Builds the indexes as soon as no long transaction is using the collection. Returns `false` if it
 * has given up waiting for that, which only a call with a deadline does.
 */
export async function createIndexes(
  messages: Messages,
  indexes: Index[],
  { isNew }: Pick<Survey, 'isNew'> = {},
): Promise<boolean> {
  if (isNew || messages.connection.standalone) {
    await build(messages, indexes);
    return true;
  }
  const patience = messages.deadline ? PATIENCE : Infinity;
  return runBetweenTransactions(messages, patience, () => build(messages, indexes));
}

/** Returns the warning for a collection whose indexes `createIndexes` has given up on. */
export function postponedWarning({ collection }: Messages): string {
  return (
    `The collection ${show(collection.collectionName)} lacks indexes, which makes it slow. A long ` +
    'transaction is using it, and a build would hold up every write until that ends, so Pitstop ' +
    'tries again each minute.'
  );
}

async function build(messages: Messages, indexes: Index[]): Promise<void> {
  const { collection } = messages;
  const { standalone } = messages.connection;
  const built = new AbortController();
  try {
    // The default `commitQuorum` waits for every member, and would hang the boot while one is down.
    const building = collection.createIndexes(
      indexes,
      standalone ? {} : { commitQuorum: 'majority' },
    );
    await (messages.deadline
      ? Promise.race([building, extendDeadlineWhileMajority(messages, built.signal)])
      : building);
  } catch (cause) {
    if (codeOf(cause) !== UNAUTHORIZED) throw cause;
    const calls = indexes.map(
      ({ key, ...options }) =>
        `db.getCollection(${show(collection.collectionName)})` +
        `.createIndex(${JSON.stringify(key)}, ${toShell(options)})`,
    );
    throw new PitstopError(
      'PITSTOP_SETUP',
      `Pitstop's indexes are missing, and its MongoDB user may not create them. Grant ` +
        `createIndex, or run: ${calls.join('; ')}`,
      { cause },
    );
  } finally {
    built.abort();
  }
}

/** Formats index options for the MongoDB shell, in which a date is written as `ISODate(...)`. */
function toShell(options: object): string {
  return JSON.stringify(options).replace(/"\d{4}-\d\d-\d\dT[\d:.]+Z"/g, 'ISODate($&)');
}

/**
 * Extends the deadline for as long as a majority confirms writes, and rejects when none does. An
 * index build may rightly take any time, but it would never end if some shard had no majority.
 */
async function extendDeadlineWhileMajority(messages: Messages, signal: AbortSignal): Promise<void> {
  const deadline = messages.deadline!;
  const wait = Math.min(CHECK_MAJORITY_EVERY, deadline.serverTime() / 4);
  for (;;) {
    await sleep(wait, undefined, { signal });
    deadline.progressed();
    deadline.explain('the indexes cannot be built, as a replica set or a shard has no majority.');
    await waitForMajority(messages);
  }
}
