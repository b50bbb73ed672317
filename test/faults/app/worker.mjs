import { setSkew } from './skew.mjs';
import { setTimeout as sleep } from 'node:timers/promises';
import { getConnectionToken } from '@nestjs/mongoose';
import { LIMITS, METERED } from '../plans.mjs';
import { watchForStalls } from '../stalls.mjs';
import { connectionWith, log, settings } from './member.mjs';
import { HAS_OVERRIDES } from './metered.mjs';
import { createApp, importBuilt, library } from './nest.mjs';
import { observe, observePermits } from './observe.mjs';
import { unfence } from './unfence.mjs';
import { FLOW_HANDLERS } from './flows.mjs';
import { SAGA_HANDLERS } from './sagas.mjs';
import { EXPORT_HANDLERS } from './exports.mjs';
import { HAS_SUBSCRIBERS, orderHandler } from './orders.mjs';
import { TENANT_HANDLERS } from './tenants.mjs';

const { name, plan } = settings;
const onPostgres = plan.backend === 'postgres';
// Every other worker opens its handlers' transactions with an ORM, unless its release is too old.
const usesOrm = onPostgres && 'sqlSession' in library && Number(name.at(-1)) % 2 === 1;
process.on('message', ({ skew }) => setSkew(skew));

const orm = usesOrm ? await import('./orm.mjs') : undefined;
const Storage = onPostgres
  ? (await importBuilt('storage/postgres/postgres.storage.js')).PostgresStorage
  : library.MongoStorage;
if (plan.unfenced) unfence(Storage);
const tokenOf = observe(Storage, log);
const permitEnd = observePermits((await importBuilt('features/limits/permits.js')).Permits);

/** It ignores its signal, as the worst of handlers would. */
async function handle({ id, revision, takes, failsOnce }, { topic, dueAt, attempt, session }) {
  const token = tokenOf(id, revision, dueAt.getTime());
  const until = topic === 'limited' ? permitEnd() : undefined;
  log('start', { id, token, revision, dueAt: dueAt.getTime(), until });
  if (topic === 'long') process.send({ type: 'running', id });

  if (session) await count(id, session);
  if (takes > 0) await sleep(takes);

  const ok = !(failsOnce && attempt === 1);
  log('finish', { id, token, ok });
  if (!ok) throw new Error('This message fails once.');
}

function count(id, session) {
  if (onPostgres) {
    const conflict = 'ON CONFLICT (id) DO UPDATE SET count = counters.count + 1';
    if (orm) {
      const { sql } = orm;
      return session.execute(sql`INSERT INTO counters VALUES (${id}, 1) ${sql.raw(conflict)}`);
    }
    return session.query(`INSERT INTO counters VALUES ($1, 1) ${conflict}`, [id]);
  }
  const counters = app.get(getConnectionToken()).db.collection('counters');
  return counters.updateOne({ _id: id }, { $inc: { count: 1 } }, { upsert: true, session });
}

function handleAll(items) {
  return Promise.all(
    items.map(({ message, context, nack }) => handle(message, context).catch(nack)),
  );
}

const handlers = [
  ...['quick', 'slow', 'long', 'series', 'keyed'].map((topic) => ({ topic, handle })),
  // A transactional lease is stretched to cover the timeout, so a long one would delay recovery.
  { topic: 'counted', options: { transactional: true, timeout: '2s' }, handle },
  { topic: 'limited', options: { perTopic: LIMITS }, handle },
  { topic: 'batched', options: { size: 10, wait: 300 }, handle: handleAll, on: 'OnDeferredBatch' },
  ...FLOW_HANDLERS,
  ...SAGA_HANDLERS,
  ...EXPORT_HANDLERS,
  ...TENANT_HANDLERS,
];
if (HAS_SUBSCRIBERS) handlers.push(orderHandler('mail'), orderHandler('ledger', count));
if (HAS_OVERRIDES) {
  const { topic, ...rate } = METERED;
  handlers.push({ topic, options: { perKey: { rate } }, handle });
}

const options = {
  lockTime: plan.lockTime,
  concurrency: 40,
  retry: { attempts: Infinity, delay: 100, maxDelay: 1_000 },
  keepHistory: '1 day',
};
const connection = connectionWith(options);
if (orm) connection.options.transactions = orm.drizzleTransactions(connection.options.uri);
const app = await createApp(connection, handlers);
await app.enableShutdownHooks().init();
process.send({ type: 'ready' });
await watchForStalls({ log, lockTime: plan.lockTime, victim: name });
