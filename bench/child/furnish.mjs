// Writes straight to the storage what would take hours to come about by itself.
import { NestFactory } from '@nestjs/core';
import { appModule, NEST_OPTIONS, pitstopModule } from '../contenders/pitstop.mjs';
import { built } from '../harness/build.mjs';
import { messageOf, tagsOf, TOPIC } from '../settings.mjs';
import { inParallel } from './parallel.mjs';

const { NEVER, PitstopService } = await import(built('index.js'));
const { rowPlaceAt } = await import(built('features/history/rows.js'));

const DAY = 86_400_000;
const STACK = `Error\n${'    at run (/srv/app/node_modules/library/index.js:100:20)\n'.repeat(10)}`;

/** `rows` of history over the day that ended `age` ago, four in five of them of one topic; and `dead` messages and `schedules`. */
export async function furnish({ uri, server, rows, age = 0, dead = 0, schedules = 0, tenants }) {
  const root = appModule({ imports: [pitstopModule({ server, uri, keepHistory: '7 days' })] });
  const app = await NestFactory.createApplicationContext(root, NEST_OPTIONS);
  const { storage } = app.get(Symbol.for('pitstop:runtime')).requests;
  const pitstop = app.get(PitstopService);
  // A worker has this index built when it writes its first row with tags.
  if (tenants) await storage.history.indexTags();
  const from = Date.now() - age - DAY;
  const inParts = (count, write) =>
    inParallel(
      Array.from({ length: Math.ceil(count / 1_000) }, (_, n) => n * 1_000),
      2,
      (first) => write(Array.from({ length: Math.min(1_000, count - first) }, (_, n) => first + n)),
    );
  await inParts(rows, (part) =>
    storage.history.add(part.map((n) => toRow(n, from + (DAY * n) / rows, tenants))),
  );
  await inParts(schedules, (part) =>
    pitstop.storeMany(
      part.map((n) => ({ message: messageOf(n), topic: 'yearly', every: '1 year' })),
    ),
  );
  const { id } = await pitstop.store(messageOf(0), { topic: 'billing', in: '1 year' });
  const like = await storage.get(id);
  await pitstop.remove(id);
  const toPut = (n) => {
    const lastError = {
      message: `Order ${n} ${n % 3 ? 'timed out' : 'was declined'}`,
      stack: STACK,
      at: from + DAY - n,
    };
    const record = {
      ...like,
      id: `dead-${n}`,
      version: `v${n}`,
      visibleAt: NEVER,
      attempts: 3,
      lastError,
    };
    return { record, ifExists: 'replace', fresh: true };
  };
  await inParts(dead, (part) => storage.put(part.map(toPut), Date.now()));
  await app.close();
}

function toRow(n, at, tenants) {
  const startedAt = new Date(at);
  return {
    place: rowPlaceAt(at) + n.toString(36).padStart(16, '0'),
    id: `reminder:${n}`,
    topic: n % 5 ? TOPIC : `topic-${n % 300}`,
    key: n % 10 ? null : `user-${n % 10_000}`,
    ...(tenants && { tags: tagsOf(n, tenants) }),
    outcome: n % 50 === 1 ? 'nacked' : 'acked',
    rank: Math.min(6, Math.floor(-Math.log2(Math.random()) / 2)),
    lateness: n % 97,
    duration: n % 89,
    details: {
      message: messageOf(n),
      dueAt: startedAt,
      startedAt,
      attempt: 1,
      deliveryKey: `k${n}`,
      worker: 'bench',
      keptFor: 7 * DAY,
    },
  };
}
