// Writes straight to the storage what would take minutes to come about by itself.
import { toWorkerRecord } from '../../src/features/workers/worker-records.js';
import { NEVER } from '../../src/index.js';
import { times } from '../support/app.js';

const MINUTE = 60_000;

/** Leaves `count` messages running on a worker that was last seen two minutes ago. */
export async function strand({ pitstop, storage }, topic, count, name = 'billing-7d9f8c6b5-x2k4q') {
  await pitstop.storeMany(times(count, (n) => ({ id: `${topic}:${n}`, topic, message: {} })));
  const now = Date.now() + 1_000;
  const origin = 'o'.repeat(16);
  const seenAt = new Date(now - 2 * MINUTE);
  const facts = { name, release: 'v1', topics: [topic], schedules: [], running: count };
  const record = toWorkerRecord(origin, { ...facts, startedAt: seenAt, seenAt });
  await storage.extend();
  await storage.swap(record.id, null, record);
  const quotas = [{ topic, slots: count, ahead: 0 }];
  await storage.claim({ quotas, token: `${origin}1`, now, leaseEnd: now + 13 * MINUTE });
}

/**
 * Stores a failed message for each error, one a millisecond, the last one newest. They are dead,
 * unless `fields` gives them a `visibleAt`.
 */
export async function putFailed({ pitstop, storage }, topic, errors: string[], fields: any = {}) {
  const { id } = await pitstop.store({}, { topic, in: '1h' });
  const like = await storage.get(id);
  await pitstop.remove(id);
  const { prefix = topic, diedAt = Date.now() - MINUTE, ...rest } = fields;
  const puts = errors.map((message, n) => {
    const lastError = { message, at: diedAt - errors.length + n };
    const own = { id: `${prefix}:${n}`, version: `${prefix}${n}`, lastError };
    const record = { ...like, visibleAt: NEVER, attempts: 1, ...own, ...rest };
    return { record, ifExists: 'replace', fresh: true };
  });
  await storage.put(puts, Date.now());
}

/** Gives a name with no digit in it for each number. */
export const userOf = (n) => [...String(n + 100)].map((digit) => 'abcdefghij'[digit]).join('');

export const status = (code) => `Request failed with status code ${code}`;

/**
 * MongoDB counts retrying messages once it has built their index. A list of them starts that build,
 * but waits only half a second for it.
 */
export async function untilRetriesAreCounted({ pitstop }) {
  do {
    await pitstop.list({ state: 'retrying' });
  } while ((await pitstop.stats()).topics[0].retrying === undefined);
}
