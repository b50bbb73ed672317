import { EXTENDED_JOURNAL_FORMATS, Format } from '../../storage/formats.js';
import type { MessageRecord } from '../../storage/record.js';
import {
  ack,
  DEAD,
  idsOf,
  LATER,
  leaseOf,
  nack,
  NO_LEASE,
  NOW,
  PROGRESS,
  record,
  TOPIC,
} from './records.js';
import { same } from './same.js';
import { mapRules, needingMember, whereExtensible, type Extended, type Trial } from './trial.js';

/** Builds one record of each format of extended journals. Its id and topic name that format. */
function oneOfEach(fields: Partial<MessageRecord> = {}): MessageRecord[] {
  return EXTENDED_JOURNAL_FORMATS.map((format) =>
    record(`f${format}`, { format, topic: `f${format}`, ...fields }),
  );
}

const rules: Record<string, (t: Trial, storage: Extended) => Promise<void>> = {
  async 'they are claimed and listed with the older formats of their priority'(t) {
    await t.put(
      record('low-1', { format: Format.extendedJournalLow, dueAt: NOW - 9 }),
      record('low-2', { format: Format.low, dueAt: NOW - 8 }),
      record('low-3', { format: Format.extendedJournalLow, dueAt: NOW - 7 }),
      record('normal-1', { format: Format.extended, dueAt: NOW - 6 }),
      record('normal-2', { format: Format.extendedJournal, dueAt: NOW - 5 }),
      record('normal-3', { dueAt: NOW - 4 }),
      record('high-1', { format: Format.extendedJournalHigh, dueAt: NOW - 3 }),
      record('high-2', { format: Format.high, dueAt: NOW - 2 }),
      record('high-3', { format: Format.extendedJournalHigh, dueAt: NOW - 1 }),
    );
    for (const priority of ['high', 'normal', 'low'] as const) {
      const ids = [1, 2, 3].map((n) => `${priority}-${n}`);
      same(await t.listIds({ priority }), ids);
    }
    same(idsOf(await t.claim({ slots: 4 })), ['high-1', 'high-2', 'high-3', 'normal-1']);
    same(idsOf(await t.claim()), ['normal-2', 'normal-3', 'low-1', 'low-2', 'low-3']);
  },

  async 'they are listed, counted and found by nextDue'(t, storage) {
    const stored = oneOfEach();
    const topics = stored.map(({ topic }) => topic);
    await t.put(...stored);
    same(await storage.list({ limit: 9 }, NOW), stored);
    same(await t.listIds({ idPrefix: 'f' }), idsOf(stored));
    same(await storage.histogram({ from: NOW, step: 1, steps: 1 }, NOW), [stored.length]);
    const counts = await storage.count(NOW);
    for (const topic of topics) same(counts.find((count) => count.topic === topic)?.scheduled, 1);
    const due = new Map(topics.map((topic) => [topic, NOW]));
    same(await storage.nextDue(), due);
    same(await storage.nextDue(topics), due);
  },

  async 'amend writes them, and their leases are renewed and settled'(t, storage) {
    for (const format of EXTENDED_JOURNAL_FORMATS) {
      const a = await t.running('a');
      const { id, version, token } = a;
      same(await storage.amend([{ id, version, token, entries: [], set: { format } }]), [true]);
      same(await t.listIds({ state: 'running' }), ['a']);
      same(await storage.renew([leaseOf(a)], LATER), [true]);
      same(await storage.settle([nack(a)]), [true]);
      await t.has({ ...a, ...PROGRESS, ...NO_LEASE, format });
      same(await storage.settle([ack(await t.claimOne({ now: PROGRESS.visibleAt }))]), [true]);
      await t.lacks('a');
    }
  },

  async 'they are revived and removed'(t, storage) {
    const dead = oneOfEach({ ...DEAD, topic: TOPIC });
    await t.put(...dead);
    same(await t.listIds({ state: 'dead' }), idsOf(dead));
    same(idsOf(await storage.deaths({ limit: 9 })), idsOf(dead).reverse());
    same(await storage.revive({}, NOW), dead.length);
    same(await storage.removeMany({ state: 'scheduled' }, NOW), dead.length);
    for (const { id } of dead) await t.lacks(id);
  },
};

export const extendedJournalRules = mapRules(whereExtensible(rules), (rule) =>
  needingMember('knowsExtendedJournals', rule),
);
