import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { MongoClient } from 'mongodb';
import { inParallel, slices } from '../child/parallel.mjs';
import { built } from '../harness/build.mjs';
import { CONCURRENCY, TOPIC } from '../settings.mjs';

// Pitstop's own ids, which an index takes more quickly than random ones.
const { generateId } = await import(built('core/message/generated-id.js'));

const LEASE = 15 * 60_000;

/**
 * The least that a queue on MongoDB can do: one index, a token, majority writes. It has no retries,
 * renewals or checks, runs in one process, and stops when a backlog is done.
 */
export async function open({ uri, handlerTime, waiting, handle, acked }) {
  const client = await MongoClient.connect(uri);
  const messages = client.db().collection('floor');
  await messages.createIndex({ topic: 1, visibleAt: 1 });
  // It is told how slow the handler is, and claims ahead to suit.
  const batch = handlerTime ? 100 : 1000;
  let running, stream;

  async function claim() {
    const due = { topic: TOPIC, visibleAt: { $lte: new Date() } };
    const options = { sort: { visibleAt: 1 }, limit: batch, batchSize: batch };
    const found = await messages.find(due, options).toArray();
    const token = randomUUID();
    // With no rival there is no need to read back what was won.
    await messages.updateMany(
      { _id: { $in: found.map(({ _id }) => _id) }, visibleAt: due.visibleAt },
      { $set: { token, visibleAt: new Date(Date.now() + LEASE) } },
    );
    return { found, token };
  }

  async function ack({ found, token }) {
    const ids = found.map(({ _id }) => _id);
    acked((await messages.deleteMany({ _id: { $in: ids }, token })).deletedCount);
  }

  /** The next claim and the last ack overlap with the running handlers. */
  async function run() {
    const acks = [];
    for (let claimed = await claim(); claimed.found.length > 0;) {
      const next = claim();
      await inParallel(claimed.found, CONCURRENCY, ({ message }) => handle(message));
      acks.push(ack(claimed));
      claimed = await next;
    }
    await Promise.all(acks);
  }

  /** With no backlog: the change stream names each message, and one write claims it when it is due. */
  async function follow() {
    stream = messages.watch([{ $match: { operationType: 'insert' } }]);
    stream.on('change', async ({ fullDocument: { _id, visibleAt, message } }) => {
      while (visibleAt > Date.now()) await sleep(visibleAt - Date.now());
      const token = randomUUID();
      await messages.updateOne(
        { _id },
        { $set: { token, visibleAt: new Date(Date.now() + LEASE) } },
      );
      await handle(message);
      await ack({ found: [{ _id }], token });
    });
  }

  return {
    store: (entry) => messages.insertOne(documentOf(entry)),
    // Several batches in flight, so that the driver and the server work at the same time.
    storeMany: (entries) =>
      inParallel(slices(entries, 1000), 4, (slice) =>
        messages.insertMany(slice.map(documentOf), { ordered: false }),
      ),
    start: () => void (running = waiting ? follow() : run()),
    count: () => messages.countDocuments(),
    async close() {
      await running;
      await stream?.close();
      await client.close();
    },
  };
}

const documentOf = ({ message, topic, at }) => ({
  _id: generateId(),
  topic,
  visibleAt: new Date(at ?? Date.now()),
  message,
});
