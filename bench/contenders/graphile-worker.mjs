import { Logger, makeWorkerUtils, run } from 'graphile-worker';
import pg from 'pg';
import { CONCURRENCY, TOPIC } from '../settings.mjs';

export async function open({ uri, handle, acked }) {
  // The size that its docs advise.
  const pgPool = new pg.Pool({ connectionString: uri, max: CONCURRENCY + 2 });
  pgPool.on('error', console.error);
  pgPool.on('connect', (client) => reportAcks(client.on('error', console.error), acked));
  // By default it prints a line for each job.
  const logger = new Logger(() => (level, text) => level === 'error' && console.error(text));
  const utils = await makeWorkerUtils({ pgPool, logger });
  await utils.migrate();
  let runner;

  return {
    storeMany: (entries) =>
      utils.addJobs(entries.map(({ topic, message }) => ({ identifier: topic, payload: message }))),
    async start() {
      runner = await run({
        pgPool,
        logger,
        noHandleSignals: true,
        parsedCronItems: [],
        taskList: { [TOPIC]: handle },
        preset: {
          worker: {
            concurrentJobs: CONCURRENCY,
            // Its own benchmark's batching, but for the size: this was a little faster than 500.
            localQueue: { size: 2000 },
            completeJobBatchDelay: 0,
            failJobBatchDelay: 0,
          },
        },
      });
    },
    count: async () =>
      (await pgPool.query('select count(*)::int from graphile_worker.jobs')).rows[0].count,
    async close() {
      await runner?.stop();
      await utils.release();
      await pgPool.end();
    },
  };
}

/** Its `job:complete` event comes before the ack is written, so watch for the statement. */
function reportAcks(client, acked) {
  const query = client.query.bind(client);
  client.query = (statement, ...rest) => {
    const result = query(statement, ...rest);
    if (!statement.name?.startsWith('complete_job')) return result;
    return result.then((deleted) => (acked(deleted.rowCount), deleted));
  };
}
