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

export async function open({ uri, server, handle, acked }) {
  const { connect, backend, workers: length } = SERVERS[server] ?? SERVERS.redis;
  const connection = connect(uri);
  // Its event log cannot be turned off, only kept short.
  const queue = new Queue(TOPIC, { connection, streams: { events: { maxLen: 100 } } }, backend);
  await queue.waitUntilReady();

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
    count: () => queue.getJobCountByTypes('waiting', 'delayed', 'active', 'failed'),
    async close() {
      await Promise.all(workers.map((worker) => worker.close()));
      await queue.close();
    },
  };
}

const jobOf = (entry) => ({ name: entry.topic, data: entry.message, opts: optionsOf(entry) });

function optionsOf({ id, at }) {
  const timestamp = Date.now();
  return { jobId: id, timestamp, delay: at > timestamp ? at - timestamp : 0 };
}
