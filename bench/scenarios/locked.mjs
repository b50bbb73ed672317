import { MongoClient } from 'mongodb';
import { setTimeout as sleep } from 'node:timers/promises';
import { lastAck } from '../harness/deliveries.mjs';
import { now } from '../settings.mjs';

const OTHERS = 100;
/** The longest that the transaction stays open. */
const OPEN_FOR = 15_000;

export default {
  name: 'locked',
  table: 'In trouble',
  contenders: ['pitstop', 'released'],
  once: true,
  figures: {
    ten: 'a transaction holds 10 due records: the latest of the others (ms)',
    hundreds: 'a transaction holds 200 due records: the latest of the others (ms)',
  },
  run: async (trial) => ({
    size: OTHERS,
    ten: await worstLateness(trial, 10),
    hundreds: await worstLateness(trial, 200),
  }),
  targets: (figure) => [
    { name: 'lateness behind 10 locked records (ms)', value: figure('ten'), below: 3_000 },
  ],
};

/** The locked records are the earliest. Half the others are due with them, and half come later. */
async function worstLateness(trial, locked) {
  const { uri } = await trial.database();
  const [worker, producer] = [trial.spawn('worker'), trial.spawn('producer')];
  const count = locked + OTHERS;
  await producer.call('open', { uri, producer: true });
  await producer.call('load', { count: locked + OTHERS / 2 });
  await worker.call('open', { uri, count, waiting: true });

  const client = new MongoClient(uri);
  const session = client.startSession();
  session.startTransaction();
  const messages = client.db().collection('pitstop');
  const held = { 'message.n': { $lt: locked } };
  await messages.updateMany(held, { $set: { visibleAt: new Date(0) } });
  await messages.updateMany(held, { $set: { 'message.text': '' } }, { session });

  const startedAt = now();
  await worker.call('start');
  const later = await producer.call('trickle', { from: count - OTHERS / 2, to: count, gap: 80 });
  while (now() - startedAt < OPEN_FOR && (await worker.call('progress')).acks < OTHERS) {
    await sleep(100);
  }
  await session.abortTransaction();
  await client.close();
  await lastAck([worker], count);

  const { deliveredAt } = await worker.call('close');
  const dueAt = [...Array(OTHERS / 2).fill(startedAt), ...later];
  return Math.max(...dueAt.map((time, n) => deliveredAt[locked + n] - time));
}
