import mongoose from 'mongoose';
import { readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { closeAfterEach } from '../storage/helpers.js';
import { at } from '../support/app.js';
import { mongoUri } from '../support/mongo.js';

const { later } = closeAfterEach();

export const job = (_id, more = {}) => ({ _id, name: 'default', nextRunAt: at(0), ...more });

export const reasonsOf = ({ skipped }) =>
  Object.fromEntries(skipped.map(({ id, reason }) => [id, reason]));

export const mentioning = (causes) =>
  Object.fromEntries(
    Object.entries<string>(causes).map(([id, cause]) => [id, expect.stringContaining(cause)]),
  );

/** Fields that each library writes in every job, and by which the importer tells them apart. */
export const WRITTEN_BY = {
  'Agenda 5': { shouldSaveResult: false },
  'Agenda 6': { debounceStartedAt: null },
  Pulse: { shouldSaveResult: false, attempts: 0 },
};

/** A source that needs no server, for the tests of what becomes of a document. */
export const listing = (documents) => ({ find: () => Readable.from(documents) });

/** Reads a fixture that a script in `sources` had one of the real libraries write. */
export function fixtureOf(name) {
  const text = readFileSync(new URL(`fixtures/${name}.json`, import.meta.url), 'utf8');
  return mongoose.mongo.BSON.EJSON.parse(text);
}

export async function sourceOf(documents, name = 'agendaJobs') {
  const uri = mongoUri();
  const client = new mongoose.mongo.MongoClient(uri);
  later(() => client.close());
  const collection = client.db().collection<any>(name);
  await collection.insertMany(documents);
  return { uri, db: client.db(), collection };
}
