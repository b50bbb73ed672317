import { setTimeout as sleep } from 'node:timers/promises';
import { getConnectionToken } from '@nestjs/mongoose';
import { watchForStalls } from '../stalls.mjs';
import { log, settings } from './member.mjs';
import { createApp, importBuilt, library } from './nest.mjs';
import { observe } from './observe.mjs';
import { unfence } from './unfence.mjs';

const { name, plan, connection } = settings;
const Storage =
  plan.backend === 'mongo'
    ? library.MongoStorage
    : (await importBuilt('storage/postgres/postgres.storage.js')).PostgresStorage;
if (plan.unfenced) unfence(Storage);
const tokenOf = observe(Storage, log);

/** It ignores its signal, as the worst of handlers would. */
async function handle({ id, revision, takes, failsOnce }, { topic, dueAt, attempt, session }) {
  const token = tokenOf(id, revision, dueAt.getTime());
  log('start', { id, token, revision, dueAt: dueAt.getTime() });
  if (topic === 'long') process.send({ type: 'running', id });

  if (session) {
    const counters = app.get(getConnectionToken()).db.collection('counters');
    await counters.updateOne({ _id: id }, { $inc: { count: 1 } }, { upsert: true, session });
  }
  if (takes > 0) await sleep(takes);

  const ok = !(failsOnce && attempt === 1);
  log('finish', { id, token, ok });
  if (!ok) throw new Error('This message fails once.');
}

const handlers = ['quick', 'slow', 'long', 'series'].map((topic) => ({ topic, handle }));
if (plan.backend === 'mongo') {
  // Its lease is stretched to cover its timeout, which would delay recovery if it were long.
  handlers.push({ topic: 'counted', options: { transactional: true, timeout: '2s' }, handle });
}

const options = {
  ...connection.options,
  lockTime: plan.lockTime,
  concurrency: 40,
  retry: { attempts: Infinity, delay: 100, maxDelay: 1_000 },
};
const app = await createApp({ ...connection, options }, handlers);
await app.enableShutdownHooks().init();
process.send({ type: 'ready' });
await watchForStalls({ log, lockTime: plan.lockTime, victim: name });
