import { createPostgresBackend, Queue, Worker } from 'bullmq';
import { inParallel, slices } from '../child/parallel.mjs';
import { CONCURRENCY, TOPIC } from '../settings.mjs';

const SERVERS = {
  redis: {
    connect: (url) => ({ url }),
    // A worker has one connection, on which it and Redis take turns. Several that share the
    // slots overlap, and drain faster. Auto-pipelining gained nothing.
    workers: 4,
  },
  postgres: {
    // A pool as large as the concurrency was no faster.
    connect: (connectionString) => ({ connectionString, migrate: true, max: 8 }),
    backend: createPostgresBackend,
    workers: 1,
  },
};

export async function open({ uri, server, perTopic, handle, acked }) {
  const { connect, backend, workers: length } = SERVERS[server] ?? SERVERS.redis;
  const connection = connect(uri);
  // Its event log cannot be turned off, only kept short.
  const queue = new Queue(TOPIC, { connection, streams: { events: { maxLen: 100 } } }, backend);
  await queue.waitUntilReady();
  if (perTopic?.concurrency) await queue.setGlobalConcurrency(perTopic.concurrency);
  if (perTopic?.rate) await queue.setGlobalRateLimit(perTopic.rate.max, perTopic.rate.per);

  const options = {
    connection,
    concurrency: CONCURRENCY / length,
    autorun: false,
    // What Pitstop does, and on Redis faster than keeping them.
    removeOnComplete: { count: 0 },
  };
  const run = async (job) => handle(job.data);
  const workers = Array.from({ length }, () =>
    new Worker(TOPIC, run, options, backend).on('completed', () => acked(1)),
  );
  await Promise.all(workers.map((worker) => worker.waitUntilReady()));

  return {
    store: (entry) => queue.add(entry.topic, entry.message, optionsOf(entry)),
    storeMany: (entries) =>
      inParallel(slices(entries, 1000), 2, (slice) => queue.addBulk(slice.map(jobOf))),
    start: () => workers.forEach((worker) => void worker.run()),
    count: () => queue.getJobCountByTypes('waiting', 'prioritized', 'delayed', 'active', 'failed'),
    async close() {
      await Promise.all(workers.map((worker) => worker.close()));
      await queue.close();
    },
  };
}

const jobOf = (entry) => ({ name: entry.topic, data: entry.message, opts: optionsOf(entry) });

function optionsOf({ id, at, priority }) {
  const timestamp = Date.now();
  const delay = at > timestamp ? at - timestamp : 0;
  // A job with no priority goes before all that have one.
  return { jobId: id, timestamp, delay, ...(priority === 'low' && { priority: 1 }) };
}
