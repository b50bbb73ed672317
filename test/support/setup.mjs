// Jest's global setup. It finds the servers' programs, and starts the MongoDB that suites share.
// PITSTOP_TEST_ON names one home for the storage tests, as in "mongo 7.0 sharded". With
// "memory", no server is started.
import { generatePrismaClient } from '../../scripts/prisma.mjs';
import { findMissingReleases } from '../../scripts/released.mjs';
import { startCluster } from '../servers/cluster.mjs';
import { mongosBeside } from '../servers/mongo-process.mjs';
import { startMongoServer } from '../servers/mongo.mjs';
import { findProgram, Unavailable } from '../servers/programs.mjs';
import { preferMemory } from '../servers/owned.mjs';

const MONGO_SHAPES = {
  standalone: (mongod) => startMongoServer(mongod),
  'replica-set': (mongod) => startMongoServer(mongod, { replicaSet: true }),
  sharded: startCluster,
};

export default async function setup() {
  preferMemory();
  await generatePrismaClient();
  const [backend, version, shape] = process.env.PITSTOP_TEST_ON?.split(' ') ?? [];
  const missing = [];
  const unlessMissing = async (find) => {
    try {
      return await find();
    } catch (error) {
      if (!(error instanceof Unavailable)) throw error;
      missing.push(error.message);
    }
  };
  const optional = (name) => unlessMissing(() => findProgram(name));

  const missingReleases = await findMissingReleases();
  if (missingReleases.length > 0) {
    missing.push(
      `The tests with ${missingReleases.join(' and ')} need the git history. ` +
        'Run them in a full clone, or after: git fetch --unshallow',
    );
  }
  const found = { backend, shape, hasReleases: missingReleases.length === 0 };
  if (backend === 'mongo') found.mongod = await findProgram('mongod', version);
  else if (backend === 'postgres') found.postgres = await findProgram('postgres', version);
  else if (backend !== 'memory') {
    found.mongod = await optional('mongod');
    found.postgres = await findProgram('postgres');
  }
  if (shape === 'pgbouncer') found.pgbouncer = await findProgram('pgbouncer');
  else if (found.postgres) found.pgbouncer = await optional('pgbouncer');
  if (found.mongod) found.mongos = await unlessMissing(() => mongosBeside(found.mongod.path));

  const mongo = found.mongod && (await MONGO_SHAPES[shape ?? 'replica-set'](found.mongod.path));
  globalThis.shared = { mongo, missing };
  process.env.PITSTOP_TEST_SERVERS = JSON.stringify({ ...found, mongoUri: mongo?.uri });

  const names = ['mongod', 'postgres', 'pgbouncer'].filter((name) => found[name]);
  const programs = names.map((name) => `${name} ${found[name].version}`).join(', ');
  console.error(`\nTesting on ${programs || 'the memory backend'}.`);
}
