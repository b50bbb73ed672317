import { now } from '../settings.mjs';
import { callAll, checkStored, closeAndCheck, lastAck } from './deliveries.mjs';
import { meter } from './cost.mjs';

const MOST_TO_WARM_UP = 20_000;

/**
 * Stores a backlog from one process, and times fresh workers over it. They first warm up on a
 * tenth as many each, in another database.
 *
 * `work`: `count`, and optionally `processes`, `handlerTime`, `uneven`, `recurring`, `topics`, `anyTopic`,
 * `context`, `subscribers`, `keepResult`, `tenants`.
 * `stored`: a database to use, with the `count` of messages in it that are to stay.
 */
export async function drain(trial, work, stored) {
  const { count, processes = 1 } = work;
  const loader = trial.spawn('loader');
  const workers = Array.from({ length: processes }, () => trial.spawn('worker'));

  const warmUp = {
    ...work,
    count: Math.min(MOST_TO_WARM_UP, Math.ceil((count / 10) * Math.min(processes, 4))),
  };
  const warmUpDatabase = await trial.database();
  await load(loader, warmUpDatabase, warmUp);
  await timeWorkers(workers, warmUpDatabase, warmUp);

  const database = stored?.database ?? (await trial.database());
  await load(loader, database, work);
  await loader.end();
  const result = await timeWorkers(workers, database, work, stored?.count);
  await Promise.all(workers.map((worker) => worker.end()));
  return result;
}

export async function load(loader, database, work) {
  await loader.call('open', { uri: database.uri, producer: true, context: work.context });
  await loader.call('load', work);
  await loader.call('close');
  await database.loaded?.();
}

/** From the call that starts the workers to the last written ack. */
export async function timeWorkers(workers, database, work, staying = 0) {
  const { count, recurring } = work;
  await callAll(workers, 'open', { ...work, uri: database.uri });
  const costOf = await meter(workers, database);
  const startedAt = now();
  await callAll(workers, 'start');
  const seconds = ((await lastAck(workers, count)) - startedAt) / 1000;
  const cost = await costOf(count);

  await checkStored(workers[0], staying + (recurring ? count : 0));
  const ledgers = await closeAndCheck(workers, work.stale ? 0 : count);
  return { rate: count / seconds, ...cost, ledgers };
}
