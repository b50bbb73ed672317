import { PREVIOUS_RELEASE } from '../../scripts/released.mjs';

/**
 * An adapter exports `open({ uri, server, handle, acked, ...work })`. Once started, it calls
 * `handle(message)` for each delivery, and `acked(count)` when acks are written. It gives:
 *
 * - `store({ message, topic, id?, at?, recurring? })`, and `storeMany` of those if it has one;
 * - `start()`, `close()`, and `count()` of the messages that wait.
 *
 * `work` says what is coming, so that a peer can be set up for it: a `producer` only stores, and a
 * `waiting` worker has no backlog. A `slow` peer gets fewer messages. A contender with a `release`
 * runs that release of Pitstop, which is built from this repository's history.
 */
export const contenders = {
  pitstop: { label: 'Pitstop', adapter: 'pitstop', server: 'mongo' },
  released: {
    label: `Pitstop ${PREVIOUS_RELEASE}`,
    adapter: 'pitstop',
    server: 'mongo',
    release: PREVIOUS_RELEASE,
  },
  floor: { label: 'bare driver', adapter: 'floor', server: 'mongo' },
  agenda: { label: 'Agenda', adapter: 'agenda', server: 'mongo', slow: true },
  'mongo-jobs': { label: 'mongo-jobs', adapter: 'mongo-jobs', server: 'mongo', slow: true },
  bullmq: { label: 'BullMQ, fsync always', adapter: 'bullmq', server: 'redis' },
  'bullmq-everysec': {
    label: 'BullMQ, fsync each second',
    adapter: 'bullmq',
    server: 'redis-everysec',
  },
  'pitstop-sharded': { label: 'Pitstop, two shards', adapter: 'pitstop', server: 'sharded' },
  'pitstop-three': { label: 'Pitstop, three members', adapter: 'pitstop', server: 'mongo-three' },
  'floor-three': { label: 'bare driver, three members', adapter: 'floor', server: 'mongo-three' },
  'pitstop-distant': { label: 'Pitstop, 2 ms away', adapter: 'pitstop', server: 'mongo-distant' },
  'pitstop-sqlite': { label: 'Pitstop, SQLite', adapter: 'pitstop', server: 'sqlite' },
  'pitstop-postgres': { label: 'Pitstop, PostgreSQL', adapter: 'pitstop', server: 'postgres' },
  'released-postgres': {
    label: `Pitstop ${PREVIOUS_RELEASE}, PostgreSQL`,
    adapter: 'pitstop',
    server: 'postgres',
    release: PREVIOUS_RELEASE,
  },
  'graphile-worker': { label: 'graphile-worker', adapter: 'graphile-worker', server: 'postgres' },
  dbos: { label: 'DBOS', adapter: 'dbos', server: 'postgres', slow: true },
  'bullmq-postgres': {
    label: 'BullMQ, PostgreSQL',
    adapter: 'bullmq',
    server: 'postgres',
    slow: true,
  },
};
