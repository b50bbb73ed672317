import { BSON } from '../../core/message/bson.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { MessageRecord } from '../../storage/record.js';
import {
  ack,
  HOURLY,
  idsOf,
  LEASE_END,
  nack,
  NO_LEASE,
  NOW,
  PROGRESS,
  record,
  TOPIC,
} from './records.js';
import { same } from './same.js';
import type { Rules, Trial } from './trial.js';

/** Text that a query language, a pattern or an array literal could mistake for its own syntax. */
const AWKWARD = [
  '$id',
  'a.b',
  `it's "so"`,
  '\\',
  '{a,b}',
  'NULL',
  '?',
  '$1',
  '%',
  '__proto__',
  '🏁',
];

const PAYLOAD = {
  text: ['', 'a\0b', 'naïve 🏁', ...AWKWARD],
  numbers: [0, -1, 0.1, 2 ** 31, Number.MAX_SAFE_INTEGER, 1e300],
  bigints: [1n, 2n ** 63n - 1n, -(2n ** 63n)],
  others: [true, false, null, {}, [], [[{}]]],
  dates: [new Date(NOW + 1), new Date(-1), new Date(NEVER)],
  buffers: [Buffer.from(Array.from({ length: 256 }, (_, byte) => byte)), Buffer.alloc(0)],
  objectId: new BSON.ObjectId('0123456789abcdef01234567'),
  decimal: BSON.Decimal128.fromString('0.10'),
  'dotted.key': { $set: { $literal: '$topic' } },
  $leading: '$$NOW',
};

export const fidelityRules: Rules = {
  async 'every payload value keeps its type, through insert, replace and refresh'(t) {
    await survivesEachWrite(t, { payload: PAYLOAD });
  },

  async 'an empty payload stays empty'(t) {
    await survivesEachWrite(t, { payload: {} });
  },

  async 'a payload of a megabyte comes back whole'(t) {
    await survivesEachWrite(t, { payload: { text: '0123456789abcdef'.repeat(2 ** 16) } });
  },

  async 'every field comes back as it was put'(t) {
    const lastError = { message: '$a\0"b"\\', stack: 'naïve\n🏁', at: NOW };
    const full = record('a', {
      ...PROGRESS,
      lastError,
      remaining: Number.MAX_SAFE_INTEGER,
      schedule: { ...HOURLY, every: null, cron: '0 9 * * 1-5', start: 0, end: NEVER - 1, limit: 9 },
      retry: { attempts: Number.MAX_SAFE_INTEGER, delay: 0, maxDelay: 2 ** 40 },
      scheduleId: '$schedule',
      trace: '00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01',
    });
    await t.put(full);
    await t.has(full);
    same(await t.storage.list({ limit: 1 }, NOW), [full]);

    const claimed = await t.claimOne({ now: full.visibleAt });
    await t.storage.settle([nack(claimed, { ...PROGRESS, lastError })]);
    await t.has({ ...full, ...PROGRESS, lastError, ...NO_LEASE });
  },

  async 'times far from now are exact'(t) {
    const times = [Date.UTC(1900, 0, 1), -1, 0, 2 ** 31 * 1000 + 1, NEVER - 2];
    const records = times.map((dueAt, n) => record(`m${9 - n}`, { dueAt }));
    await t.put(...records);
    await t.has(...records);
    same(await t.storage.nextDue(), new Map([[TOPIC, times[0]]]));
    same(idsOf(await t.claim({ now: NEVER - 2, leaseEnd: NEVER - 1 })), idsOf(records));
  },

  async 'ids and topics are plain text in every method'(t) {
    for (const text of [...AWKWARD, '語'.repeat(128)]) {
      const id = text.repeat(text.length > 100 ? 4 : 1);
      await t.put(record(id, { topic: text }));
      const claimed = await t.running(id, { topic: text });
      same([claimed.id, claimed.topic], [id, text]);
      same(await t.storage.nextDue([text]), new Map([[text, LEASE_END]]));
      same(await t.listIds({ topic: text, idPrefix: id }), [id]);

      await t.storage.setPaused(text, true);
      same(await t.storage.nextDue(), new Map());
      same(await t.storage.settle([ack(claimed)]), [true]);
      await t.lacks(id);
    }
  },

  async 'ids that differ in case, accent or spacing are different ids'(t) {
    const records = ['e', 'E', 'e ', '\u00e9', 'e\u0301', '1', '01', '1.0'].map((id) => record(id));
    await t.put(...records);
    await t.has(...records);
  },

  async 'what is stored shares no object with what was put or read'(t) {
    const fields = () => ({ payload: { n: 1 }, retry: { delay: 1 }, version: 'v' });
    const given = record('a', fields());
    await t.put(given);
    for (const copy of [given, await t.storage.get('a')]) {
      Object.assign(copy?.payload ?? {}, { n: 2 });
      Object.assign(copy?.retry ?? {}, { delay: 2 });
    }
    await t.has(record('a', fields()));
  },
};

async function survivesEachWrite(t: Trial, { payload }: Pick<MessageRecord, 'payload'>) {
  await t.put(record('replaced'), record('refreshed', { schedule: HOURLY }));
  await t.put(
    record('inserted', { payload }),
    record('replaced', { payload }),
    record('refreshed', { payload, schedule: HOURLY }),
  );
  const read = [
    await t.storage.get('inserted'),
    ...(await t.storage.list({ limit: 3 }, NOW)),
    ...(await t.claim()),
  ];
  same(read.length, 7);
  for (const found of read) same(found?.payload, payload);
}
