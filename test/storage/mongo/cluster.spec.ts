import { mongo } from 'mongoose';
import { MongoStorage } from '../../../src/index.js';
import {
  ack,
  backlog,
  LATER,
  nack,
  NOW,
  putOf,
  record,
  TOPIC,
} from '../../../src/testing/conformance/records.js';
import { migrate, shard, startCluster } from '../../servers/cluster.mjs';
import { addVoter } from '../../servers/mongo.mjs';
import { claimAll, closeAfterEach } from '../helpers.js';
import { all, boot, closeApps, expectDelivery, handler, next, times } from '../../support/app.js';
import { mongoUri } from '../../support/mongo.js';
import { describeIf, servers } from '../../support/servers.js';

const { later, opened } = closeAfterEach();
const providers = [handler('default', () => {})];

describeIf(servers.mongos)('a sharded cluster', () => {
  let cluster;
  beforeAll(async () => (cluster = await startCluster(servers.mongod.path)));
  afterAll(() => cluster?.dispose());

  function clientOf(uri) {
    const client = new mongo.MongoClient(uri);
    later(() => client.close());
    return client;
  }

  async function sharded(key = undefined) {
    const uri = mongoUri(cluster.uri);
    await shard(uri, key);
    return { uri, messages: clientOf(uri).db().collection('pitstop') };
  }

  describe('whose chunk moves under a write', () => {
    /**
     * Blocks the write on the left shard after the right shard has run it, and meanwhile moves all
     * the left shard's chunks to the right.
     */
    async function underMigration({ namespace }, command, write) {
      const [left] = cluster.shards;
      const config = clientOf(cluster.uri).db('config', { promoteLongs: false });
      const { uuid } = await config.collection('collections').findOne({ _id: namespace });
      const chunks = await config.collection('chunks').find({ uuid, shard: 'left' }).toArray();
      const { count } = await left.command({
        configureFailPoint: 'failCommand',
        mode: { times: 1 },
        data: {
          ...{ failCommands: [command], namespace, failInternalCommands: true },
          ...{ blockConnection: true, blockTimeMS: 2_000 },
        },
      });
      const written = write();
      await left.command({
        waitForFailPoint: 'failCommand',
        timesEntered: count + 1,
        maxTimeMS: 30_000,
      });
      for (const { min, max } of chunks) {
        await config.admin().command({ moveRange: namespace, min, max, toShard: 'right' });
      }
      return written;
    }

    const EACH = times(40, () => true);
    const NEVER = Date.parse('9999-12-31T00:00Z');

    it.each<[string, string, (storage, held) => Promise<unknown>, unknown, object]>([
      ['an ack', 'delete', (storage, held) => storage.settle(held.map(ack)), EACH, {}],
      [
        'a nack',
        'update',
        (storage, held) => storage.settle(held.map((one) => nack(one))),
        EACH,
        { token: { $exists: true } },
      ],
      [
        'a renewal',
        'update',
        (storage, held) => storage.renew(held, NEVER),
        EACH,
        { leaseEnd: { $ne: new Date(NEVER) } },
      ],
      ['removeMany', 'delete', (storage) => storage.removeMany({ topic: TOPIC }, NOW), 40, {}],
    ])('misses no record with %s', async (_, command, write, result, missed) => {
      const { uri, messages } = await sharded();
      const storage = await opened(new MongoStorage({ uri }));
      await storage.put(
        backlog(40).map((one) => putOf(one)),
        NOW,
      );
      const held = await claimAll(storage);
      expect(await underMigration(messages, command, () => write(storage, held))).toEqual(result);
      expect(await messages.countDocuments(missed)).toBe(0);
    });
  });

  it('delivers each message once while chunks move', async () => {
    const { uri, messages } = await sharded();
    const { pitstop, events, logs } = await boot({ options: { uri }, providers });
    const acked = all(events, 'acked');
    let [stored, moving] = [0, true];
    const moved = migrate(uri, (count) => count === 6).finally(() => (moving = false));
    for (; moving; stored += 500) {
      const batch = times(500, () => ({ message: {} }));
      await Promise.all([next(events, 'acked', 500), pitstop.storeMany(batch)]);
    }
    await Promise.all([moved, pitstop.stop()]);
    expect([acked.length, await messages.countDocuments(), logs]).toEqual([stored, 0, []]);
  });

  it.each([
    ['its topics are', ['a', 'b', 'none'], { a: LATER, b: LATER + 1 }],
    ['one topic is', ['b'], { b: LATER + 1 }],
    ['all topics are', undefined, { a: LATER, b: LATER + 1 }],
  ])('finds when %s next due, and reads few index keys to do so', async (_, topics, due) => {
    const { uri, messages } = await sharded();
    const storage = await opened(new MongoStorage({ uri }));
    const records = times(2_000, (n) => record(`m${n}`, { topic: 'ab'[n % 2], dueAt: LATER + n }));
    await storage.put(
      records.map((one) => putOf(one)),
      NOW,
    );

    const shards = cluster.shards.map(({ address }) =>
      clientOf(`mongodb://${address}/?directConnection=true`).db(messages.dbName),
    );
    for (const db of shards) await db.command({ profile: 2 });
    expect(Object.fromEntries(await storage.nextDue(topics))).toEqual(due);
    for (const db of shards) {
      await db.command({ profile: 0 });
      const reads = await db
        .collection('system.profile')
        .find({ ns: messages.namespace })
        .toArray();
      const keys = reads.reduce((sum, { keysExamined = 0 }) => sum + keysExamined, 0);
      expect([keys > 0, keys < 30]).toEqual([true, true]);
    }
  });

  it('wakes for a message from another process, with no change stream and no leasing loop', async () => {
    const { uri } = await sharded();
    const consumer = await boot({ options: { uri, loopTime: '1 day' }, providers });
    await expectDelivery(consumer, (await boot({ options: { uri } })).pitstop);
    const { inprog } = await cluster.shards[0].command({ currentOp: 1, $all: true });
    expect(JSON.stringify(inprog)).not.toContain('$changeStream');
  });

  it('causes a warning if its shard key is not the id', async () => {
    const { logs } = await boot({ options: { uri: (await sharded({ topic: 1 })).uri } });
    expect(logs).toEqual([expect.stringContaining('holds "topic", so ids are not unique')]);
    expect((await boot({ options: { uri: (await sharded()).uri } })).logs).toEqual([]);
  });

  // This test must be the last, because it leaves the cluster with no majority.
  it('boots with one member of a shard down, and fails with the reason if two are down', async () => {
    const [first, second] = [await sharded(), await sharded()];
    // On an empty shard an index is built at once and waits for no member, so add some documents.
    for (const { messages } of [first, second]) {
      await messages.insertMany(times(20, (n) => ({ _id: `other${n}`, format: 99 })));
    }
    const members = await Promise.all([cluster.addMember('left'), cluster.addMember('left')]);
    for (const member of members) await addVoter(cluster.shards[0], member);

    await members[0].crash();
    await expectDelivery(await boot({ options: { uri: first.uri }, providers }));
    await closeApps();
    await members[1].crash();
    await expect(boot({ options: { uri: second.uri, requestTimeout: '3s' } })).rejects.toThrow(
      'no majority',
    );
  }, 120_000);
});
