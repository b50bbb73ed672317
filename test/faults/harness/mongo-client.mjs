import { mongo } from 'mongoose';
import { eventually } from '../../servers/wait.mjs';

export const SERVER_PARAMETERS = [
  // Until then, the transaction of a killed worker holds its locks. The default is 60.
  'transactionLifetimeLimitSeconds=4',
  // A server that was killed replays all that came after its last checkpoint. The default is 60.
  'syncdelay=5',
];
/** Shorter than an outage, so that calls reject as well as wait. */
export const CLIENT_OPTIONS = 'serverSelectionTimeoutMS=3000';

/** What the harness itself asks of a MongoDB, whatever its shape. */
export async function connectHarness(uriOf) {
  const client = await new mongo.MongoClient(uriOf('probe'), { w: 'majority' }).connect();
  // Several ids, so that on a cluster it needs every shard.
  const touch = (_id) => ({
    updateOne: { filter: { _id }, update: { $inc: { count: 1 } }, upsert: true },
  });
  const probe = () => client.db().collection('pitstop').bulkWrite([1, 2, 3, 4].map(touch));
  return {
    writable: () => eventually('a majority write', probe),
    async counters(name) {
      const read = () => client.db(name).collection('counters').find().toArray();
      return (await eventually('the counters', read)).map(({ _id, count }) => ({ id: _id, count }));
    },
    /** Gives every document of every collection as text. */
    async dump(name) {
      const read = async () => {
        const collections = await client.db(name).collections();
        return Promise.all(collections.map((each) => each.find({}, { raw: true }).toArray()));
      };
      const documents = (await eventually('the documents', read)).flat();
      return documents.map((bytes) => Buffer.from(bytes).toString('latin1'));
    },
    async createDatabase(name) {
      // A transaction that spans shards may not create it.
      await client.db(name).createCollection('counters');
      return { borrow: uriOf(name), options: {} };
    },
    close: () => client.close(),
  };
}
