import assert from 'node:assert/strict';
import type { Amendment } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import type { Entry } from '../../storage/journal.js';
import type { MessageRecord, Ties } from '../../storage/record.js';
import {
  DEAD,
  HOURLY,
  idsOf,
  LATER,
  leaseOf,
  NO_LEASE,
  NOW,
  PROGRESS,
  record,
  TOPIC,
} from './records.js';
import { same } from './same.js';
import { whereExtensible } from './trial.js';

const step = (name: string): Entry => ({
  kind: 'step',
  name,
  at: NOW,
  value: { on: new Date(NOW), bytes: Buffer.from([0, 255]) },
});
const format = Format.extended;

function amendment(
  { id, version, token }: MessageRecord,
  fields: Partial<Amendment> = {},
): Amendment {
  return { id, version, token, entries: [step('one')], set: { format }, ...fields };
}

export const journalRules = whereExtensible({
  async 'amend appends in order, and sets what it is given'(t, storage) {
    const a = await t.running('a', { attempts: 4, lastError: DEAD.lastError });
    same(await storage.amend([amendment(a)]), [true]);
    await t.has({ ...a, format, journal: [step('one')] });
    const set = { format, summary: { revision: 'r' }, report: { value: 1 }, attempts: 1 };
    same(await storage.amend([amendment(a, { entries: [step('two'), step('three')], set })]), [
      true,
    ]);
    const amended = { ...a, ...set, lastError: null, journal: ['one', 'two', 'three'].map(step) };
    await t.has(amended);
    same(await storage.amend([amendment(a, { entries: [], set: { format, visibleAt: LATER } })]), [
      true,
    ]);
    await t.has({ ...amended, ...NO_LEASE, visibleAt: LATER });
    same((await t.claimOne({ now: LATER })).journal, amended.journal);
  },

  async 'a long journal comes back whole and in order, in a format that may have been raised'(
    t,
    storage,
  ) {
    const a = await t.running('a');
    const clients = [storage, (await t.connect()) as typeof storage];
    const journal = Array.from({ length: 50 }, (_, n) => step(`${n} `.padEnd(6_000, '.')));
    for (const [n, entry] of journal.entries()) {
      same(await clients[n % 2]!.amend([amendment(a, { entries: [entry] })]), [true]);
    }
    const found = [
      await storage.get('a'),
      ...(await storage.list({ limit: 9 }, NOW)),
      await t.claimOne({ now: LATER }),
    ];
    same(found.length, 3);
    const allowed: number[] = storage.knowsExtendedJournals
      ? [format, Format.extendedJournal]
      : [format];
    for (const each of found) {
      same(each?.journal, journal);
      assert.ok(each && allowed.includes(each.format), `The format has become ${each?.format}.`);
    }
  },

  async 'amend writes only where the version, the token and the summary match'(t, storage) {
    const a = await t.running('a');
    const b = await t.running('b');
    const c = await t.running('c');
    const d = await t.running('d');
    const set = { format, summary: { revision: 'r' } };
    const wrong = [
      amendment(a, { version: 'other' }),
      amendment(b, { token: null }),
      amendment(c, { seen: { revision: 'other' }, set }),
    ];
    same(await storage.amend([...wrong, amendment(d, { seen: null, set })]), [
      false,
      false,
      false,
      true,
    ]);
    same(await storage.amend([amendment(d, { seen: null }), amendment(record('none'))]), [
      false,
      false,
    ]);
    same(await storage.move(d, PROGRESS), false);
    await t.has(a, b, c, { ...d, ...set, journal: [step('one')] });
  },

  async 'of concurrent amendments that expect the same summary, only one is written'(t, storage) {
    const a = record('a');
    await t.put(a);
    const clients = [storage, (await t.connect()) as typeof storage];
    const tries = Array.from({ length: 10 }, (_, n) =>
      clients[n % 2]!.amend([
        amendment(a, { seen: null, set: { format, summary: { revision: `r${n}` } } }),
      ]),
    );
    same((await Promise.all(tries)).flat().filter(Boolean).length, 1);
    same((await storage.get('a'))?.journal?.length, 1);
  },

  async 'a replace and a mark drop the journal, and a replace or a removal reports ties'(
    t,
    storage,
  ) {
    const set = { format, summary: { revision: 'r', hasChildren: true }, report: { value: 1 } };
    const marked = await t.running('marked');
    const parent = { id: 'p', version: 'v', name: 'n', index: 0 };
    const a = record('a');
    const b = record('b');
    const c = record('c', { format, terms: { parent } });
    await t.put(a, b, c);
    await storage.amend([a, b, marked].map((each) => amendment(each, { set })));
    const plain = record('a');
    same(await t.put(plain), [
      { action: 'replace', dueAt: NOW, ties: { topic: TOPIC, childrenOf: a.version } },
    ]);
    await storage.settle([{ ...leaseOf(marked), progress: PROGRESS, leavesMark: true }]);
    await t.has(plain, { ...marked, ...PROGRESS, ...NO_LEASE, format: Format.mark, payload: {} });
    const freed: Ties[] = [];
    await storage.remove(['b'], undefined, undefined, (ties) => freed.push(ties));
    await storage.removeMany({ ids: ['a', 'c'] }, NOW, undefined, (ties) => freed.push(ties));
    same(freed, [
      { topic: TOPIC, childrenOf: b.version },
      { topic: TOPIC, parent },
    ]);
  },

  async 'list finds schedules, overdue and retrying messages, and given ids, in pages'(t) {
    const failed = { attempts: 1, lastError: DEAD.lastError, visibleAt: LATER };
    await t.running('running', { lastError: DEAD.lastError });
    await t.put(
      ...[
        record('due'),
        record('later', { dueAt: LATER }),
        record('dead', DEAD),
        record('failed', failed),
      ],
      record('high', { topic: 'other', format: Format.high }),
      record('hourly', { schedule: HOURLY, dueAt: LATER + 1 }),
      record('both', { topic: 'other', format, schedule: HOURLY, ...failed }),
    );
    const after = { topic: TOPIC, visibleAt: LATER + 1, id: 'hourly' };
    same(await t.listIds({ recurring: true }), ['hourly', 'both']);
    same(await t.listIds({ recurring: true, after }), ['both']);
    same(await t.listIds({ recurring: false, topic: 'other' }), ['high']);
    same(await t.listIds({ state: 'scheduled', only: 'overdue' }), ['due', 'high']);
    same(await t.listIds({ state: 'scheduled', only: 'overdue', after }), ['high']);
    same(await t.listIds({ state: 'scheduled', only: 'overdue', idPrefix: 'h' }), ['high']);
    same(await t.listIds({ state: 'scheduled', only: 'retrying' }), ['failed', 'both']);
    same(await t.listIds({ state: 'scheduled', only: 'retrying', recurring: true }), ['both']);
    same(await t.listIds({ ids: ['high', 'dead', 'none'] }), ['dead', 'high']);
    same(await t.storage.revive({ ids: ['dead', 'later'] }, NOW), 1);
  },

  async 'deaths come newest first, in pages'(t, storage) {
    const died = (id: string, at: number, fields = {}) =>
      record(id, { ...DEAD, lastError: { message: `"at":1} ${id}`, stack: 'x', at }, ...fields });
    await t.put(
      died('a', NOW),
      died('b', NOW),
      died('c', NOW - 1, { topic: '$other', format, scheduleId: 's' }),
    );
    await t.put(died('d', NOW + 1), died('retrying', NOW, { visibleAt: LATER }));
    same(idsOf(await storage.deaths({ limit: 2 })), ['d', 'b']);
    same(idsOf(await storage.deaths({ limit: 9, below: { at: NOW, id: 'b' } })), ['a', 'c']);
    same(await storage.deaths({ limit: 9, topic: '$other' }), [
      { id: 'c', topic: '$other', scheduleId: 's', message: '"at":1} c', at: NOW - 1 },
    ]);
  },
});
