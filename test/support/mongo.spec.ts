import { mongo } from 'mongoose';
import { describeMongo, mongoUri, startMongo } from './mongo.js';

async function withDb(uri, use) {
  const client = new mongo.MongoClient(uri, { serverSelectionTimeoutMS: 20_000 });
  try {
    return await use(client.db());
  } finally {
    await client.close();
  }
}

describeMongo('the MongoDB servers of the tests', () => {
  it('gives each caller an empty database on a replica set', async () => {
    await withDb(mongoUri(), (db) => db.collection('notes').insertOne({}));
    await withDb(mongoUri(), async (db) => {
      expect(await db.collection('notes').countDocuments()).toBe(0);
      expect(await db.command({ hello: 1 })).toHaveProperty('setName');
    });
  });

  it.each([false, true])(
    'keeps data and auth over a restart (replica set: %s)',
    async (replicaSet) => {
      const server = await startMongo({ replicaSet, auth: { user: 'ops', pass: 'p@ss:/word' } });
      const count = (db) => db.collection('notes').countDocuments();
      try {
        await withDb(server.uri, (db) => db.collection('notes').insertOne({}));
        await server.stop();
        await server.restart();

        expect(await withDb(server.uri, count)).toBe(1);
        await expect(withDb(`mongodb://${server.host}:${server.port}`, count)).rejects.toThrow(
          'requires authentication',
        );
      } finally {
        await server.dispose();
      }
    },
  );
});
