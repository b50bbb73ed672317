import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, now, tagsOf, TOPIC } from '../settings.mjs';
import { inParallel } from './parallel.mjs';

const LOAD_STEP = 10_000;

/** The same in each run, and in no order, like the keys of an app. */
const idOf = (n) => `id-${createHash('sha1').update(String(n)).digest('hex').slice(0, 24)}`;

function entries(from, to, work = {}) {
  const { topics, at, knownIds, recurring, bytes, keys, priority, stale } = work;
  return Array.from({ length: to - from }, (_, index) => {
    const n = from + index;
    const topic = topics ? `topic-${n % topics}` : TOPIC;
    const id = knownIds || recurring ? idOf(n) : undefined;
    return {
      message: messageOf(n, bytes),
      topic,
      id,
      at,
      recurring,
      priority,
      stale,
      keepResult: work.keepResult,
      tags: work.tenants && tagsOf(n, work.tenants),
      key: keys && `${n % keys} of ${keys}`,
    };
  });
}

async function timed(work) {
  const startedAt = now();
  await work();
  return now() - startedAt;
}

/** Stores a backlog in the quickest way that the contender has. */
export async function load(
  queue,
  { count, first = 0, at = Date.now(), step: size = LOAD_STEP, ...work },
) {
  const starts = Array.from({ length: Math.ceil(count / size) }, (_, i) => first + i * size);
  await inParallel(starts, 2, (from) => {
    const step = entries(from, Math.min(from + size, first + count), { ...work, at });
    return queue.storeMany ? queue.storeMany(step) : inParallel(step, 50, queue.store);
  });
}

/** Gives messages a second. */
export async function storeEach(queue, { count, callers, ...work }) {
  const all = entries(0, count, work);
  return (count * 1000) / (await timed(() => inParallel(all, callers, queue.store)));
}

/** Gives messages a second. */
export async function storeMany(queue, { count, ...work }) {
  const all = entries(0, count, work);
  return (count * 1000) / (await timed(() => queue.storeMany(all)));
}

/** Removes known ids, all at once. Gives messages a second. */
export async function removeEach(queue, { count }) {
  const ids = Array.from({ length: count }, (_, n) => idOf(n));
  return (count * 1000) / (await timed(() => Promise.all(ids.map(queue.remove))));
}

export const timeCount = (queue) => timed(queue.count);

export function timeListen(queue, { topics }) {
  const names = Array.from({ length: topics }, (_, n) => `topic-${n}`);
  return timed(() => queue.listen(names));
}

/** Gives the milliseconds that each took. */
export async function storeAlone(queue, { count, ...work }) {
  const times = [];
  for (const entry of entries(0, count, work)) times.push(await timed(() => queue.store(entry)));
  return times;
}

/** Stores one about every `gap` ms, due `ahead` ms on or at once. Gives when each was due, or stored. */
export async function trickle(queue, { from, to, gap, ahead, fromAnswer, ...work }) {
  const stores = [];
  for (const entry of entries(from, to, work)) {
    const dueAt = ahead ? Math.round(now() + ahead) : now();
    stores.push(
      queue.store(ahead ? { ...entry, at: dueAt } : entry).then(() => (fromAnswer ? now() : dueAt)),
    );
    // Uneven, so as not to fall in step with a poll.
    await sleep(gap * (0.5 + ((entry.message.n * 0.618) % 1)));
  }
  return Promise.all(stores);
}
