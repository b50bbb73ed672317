// Opens the real Agenda 5, Agenda 6 and Pulse for the scripts in this folder. Install them first:
//   npm install --no-package-lock --prefix test/import/sources
import { MongoBackend } from '@agendajs/mongo-backend';
import pulse from '@pulsecron/pulse';
import { Agenda } from 'agenda';
import agenda5 from 'agenda-5';
import { mongo } from 'mongoose';
import { writeFileSync } from 'node:fs';

const COLLECTION = 'jobs';

const CONSTRUCTORS = {
  'agenda-5': (db, options) => new agenda5.Agenda({ db, ...options }),
  'agenda-6': (db, options) => new Agenda({ backend: new MongoBackend(db), ...options }),
  pulse: (db, options) => new pulse.Pulse({ db, ...options }),
};

export const LIBRARIES = Object.keys(CONSTRUCTORS);

export async function open(library, address, options = {}) {
  const source = CONSTRUCTORS[library]({ address, collection: COLLECTION }, options);
  await (source.ready instanceof Promise ? source.ready : source._ready);
  return source;
}

export async function readJobs(address) {
  const client = new mongo.MongoClient(address, { promoteValues: false });
  const jobs = await client.db().collection(COLLECTION).find().toArray();
  await client.close();
  return jobs;
}

export function writeFixture(name, contents) {
  const json = JSON.stringify(mongo.BSON.EJSON.serialize(contents, { relaxed: true }));
  writeFileSync(new URL(`../fixtures/${name}.json`, import.meta.url), json);
}
