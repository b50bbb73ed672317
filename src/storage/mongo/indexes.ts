import { setTimeout as sleep } from 'node:timers/promises';
import { inspect, isDeepStrictEqual } from 'node:util';
import type { mongo } from 'mongoose';
import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import { codeOf, UNAUTHORIZED } from './errors.js';
import { catchUp } from './locks.js';
import { MessageSchema } from './message.schema.js';
import type { Messages } from './messages.js';

const NO_COLLECTION = 26;
const BAD_HINT = 2;

/** How often a majority is asked for while an index is built. */
const CHECK_EVERY = 1_000;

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
  existing: mongo.IndexDescriptionInfo[];
  missing: Index[];
  /** The first release's sparse index stands in for these, and this client cannot use it. */
  wanted: Index[];
}

/** By key too, as an administrator may have made them under other names. */
export async function surveyIndexes(messages: Messages, indexes = INDEXES): Promise<Survey> {
  try {
    const existing = (await messages.send((collection, options) =>
      collection.listIndexes(options).toArray(),
    )) as mongo.IndexDescriptionInfo[];
    const standIns = (index: Index) => existing.filter((other) => serves(other, index));
    const missing = indexes.filter((index) => standIns(index).length === 0);
    const strict = messages.connection.client.options.serverApi?.strict;
    const wanted = indexes.filter(
      (index) =>
        strict && !missing.includes(index) && standIns(index).every(({ sparse }) => sparse),
    );
    return { existing, missing, wanted };
  } catch (error) {
    if (codeOf(error) === NO_COLLECTION) return { existing: [], missing: indexes, wanted: [] };
    if (codeOf(error) !== UNAUTHORIZED) throw error;
  }

  const missing: Index[] = [];
  for (const index of indexes) if (!(await answersHint(messages, index))) missing.push(index);
  return { existing: [], missing, wanted: [] };
}

function serves(other: mongo.IndexDescriptionInfo, index: Index): boolean {
  const keysOf = (key: object) => Object.entries(key).map(([name, way]) => [name, Number(way)]);
  const { partialFilterExpression: part } = other;
  const covers = !part || isDeepStrictEqual(part, index.partialFilterExpression);
  const sameKey = isDeepStrictEqual(keysOf(other.key), keysOf(index.key));
  return other.name === index.name || (sameKey && covers);
}

/** For a user who may not list indexes. With no collection any hint passes, but no index is in the plan. */
async function answersHint(messages: Messages, { key, name }: Index): Promise<boolean> {
  // By name first, as a key that two indexes have is no hint.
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

export async function createIndexes(messages: Messages, indexes: Index[]): Promise<void> {
  const [{ collection }, { standalone }] = [messages, messages.connection];
  const built = new AbortController();
  try {
    // A majority, as the default waits for every member and so hangs the boot while one is down.
    const building = collection.createIndexes(
      indexes,
      standalone ? {} : { commitQuorum: 'majority' },
    );
    await (messages.deadline
      ? Promise.race([building, whileAMajority(messages, built.signal)])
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

function toShell(options: object): string {
  return JSON.stringify(options).replace(/"\d{4}-\d\d-\d\dT[\d:.]+Z"/g, 'ISODate($&)');
}

/** A build may take any time, but with no majority on some shard it would never end. */
async function whileAMajority(messages: Messages, signal: AbortSignal): Promise<void> {
  const deadline = messages.deadline!;
  const wait = Math.min(CHECK_EVERY, deadline.serverTime() / 4);
  for (;;) {
    await sleep(wait, undefined, { signal });
    deadline.progressed();
    deadline.explain('the indexes cannot be built, as a replica set or a shard has no majority.');
    await catchUp(messages);
  }
}
