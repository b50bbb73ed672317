import mongoose from 'mongoose';
import { readFileSync } from 'node:fs';
import { closeAfterEach } from '../storage/helpers.js';
import { mongoUri } from '../support/mongo.js';

const { later } = closeAfterEach();

/** What `sources/make.mjs` wrote: the `jobs`, and the next `runs` of each by its name. */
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
