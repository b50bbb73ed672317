import mongoose from 'mongoose';
import { readFileSync } from 'node:fs';
import { closeAfterEach } from '../storage/helpers.js';
import { mongoUri } from '../support/mongo.js';

const { later } = closeAfterEach();

/** Reads a fixture that `sources/make.mjs` wrote: the `jobs`, and their next `runs` by job name. */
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
