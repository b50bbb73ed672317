import { NEVER } from '../../core/schedule/schedule.js';
import { EXTENDED_JOURNAL_FORMATS, Format } from '../../storage/formats.js';
import { cell } from '../../storage/own-record.js';
import { Standing, type MessageRecord, type Ties } from '../../storage/record.js';
import type { Met } from '../../storage/storage.js';
import { ack, DEAD, idsOf, LATER, LEASE_END, NOW, PROGRESS, record, TOPIC } from './records.js';
import { same } from './same.js';
import { whereExtensible, type Extended, type Trial } from './trial.js';

const TAKING = { token: 'taken', now: NOW, leaseEnd: LEASE_END };

/** Builds an arrival whose `place` is its id, unless `fields` say otherwise. */
function keyed(id: string, fields: Partial<MessageRecord> = {}): MessageRecord {
  return record(id, {
    format: Format.arrived,
    key: 'k',
    place: id,
    standing: Standing.waiting,
    ...fields,
  });
}

async function claimAll(storage: Extended, slots = 100) {
  const met: Met[] = [];
  const quotas = [{ topic: TOPIC, slots, ahead: 0 }];
  const claimed = await storage.claim({
    ...TAKING,
    quotas,
    turnEnd: LATER,
    met: (each) => met.push(each),
  });
  return { claimed, met: met.map(({ format, dueAt }) => [format, dueAt]).sort() };
}

const rules: Record<string, (t: Trial, storage: Extended) => Promise<void>> = {
  async 'a claim leases high, then normal and turns, then low, each earliest first'(t, storage) {
    const formats = [
      Format.low,
      Format.plain,
      Format.high,
      Format.turn,
      Format.extended,
      Format.high,
      Format.low,
    ];
    await t.put(...formats.map((format, n) => record(`m${n}`, { format, dueAt: NOW - 9 + n })));
    await t.put(record('early', { format: Format.high, dueAt: NOW + 1 }));
    const { claimed } = await claimAll(storage, 6);
    same(idsOf(claimed), ['m2', 'm5', 'm1', 'm3', 'm4', 'm0']);
    same(
      claimed.map(({ leaseEnd }) => leaseEnd === LATER),
      [false, false, false, true, false, false],
    );
    await t.has(...claimed);
    same(
      await storage.settle(claimed.map(ack)),
      claimed.map(() => true),
    );
    await t.lacks('m3');
  },

  async 'a claim reports an arrival and a cell, and leases neither them nor a low message'(
    t,
    storage,
  ) {
    const waiting = [
      keyed('a', { dueAt: NOW - 2 }),
      keyed('b'),
      keyed('c', { format: Format.lined }),
    ];
    await t.put(...waiting, record('low', { format: Format.low }), record('plain'));
    await storage.swap('cell', null, cell('cell', {}, LATER, TOPIC));
    const { claimed, met } = await claimAll(storage);
    same(idsOf(claimed), ['plain']);
    same(met, [
      [Format.arrived, NOW - 2],
      [Format.cell, LATER],
    ]);
    await t.has(...waiting);
    await storage.setPaused(TOPIC, true);
    same(await claimAll(storage), { claimed: [], met: [] });
  },

  async 'with no turnEnd, a claim leases no turn'(t) {
    await t.put(record('turn', { format: Format.turn }));
    same(await t.claim(), []);
  },

  async 'nextDue sees arrivals, turns and marks, and queries see only messages'(t, storage) {
    // A backend need not know the formats of extended journals, which have rules of their own.
    const formats = Object.entries(Format).filter(
      ([name, format]) => name !== 'cell' && !EXTENDED_JOURNAL_FORMATS.includes(format),
    );
    await t.put(
      ...formats.map(([topic, format]) =>
        (['arrived', 'lined'].includes(topic) ? keyed : record)(topic, { topic, format }),
      ),
    );
    await storage.swap('cell', null, cell('cell', {}, NOW, 'cell'));
    const messages = ['arrived', 'extended', 'high', 'lined', 'low', 'plain'];
    same([...(await storage.nextDue()).keys()].sort(), [
      'arrived',
      'extended',
      'high',
      'low',
      'mark',
      'plain',
      'turn',
    ]);
    same(await t.listIds(), messages);
    same(
      (await storage.count(NOW)).map(({ topic, overdue }) => [topic, overdue]).sort(),
      messages.map((topic) => [topic, 1]),
    );
    same(await storage.histogram({ from: NOW, step: 1, steps: 1 }, NOW), [6]);
    same(await t.listIds({ key: 'k' }), ['arrived', 'lined']);
    same(await t.listIds({ priority: 'high' }), ['high']);
    same(await storage.removeMany({ state: 'scheduled' }, NOW), 6);
    same(idsOf(await storage.peek({ ids: ['turn', 'cell', 'low'] })).sort(), ['cell', 'turn']);
  },

  async 'peek returns the head of each line by standing and place, and none that is aside'(
    t,
    storage,
  ) {
    const long = Array.from({ length: 40 }, (_, n) =>
      keyed(`long-${10 + n}`, { key: 'a long one' }),
    );
    await t.put(
      ...[
        keyed('a'),
        keyed('B', { format: Format.lined }),
        keyed('c'),
        keyed('z', { standing: Standing.started }),
      ],
      ...[
        keyed('0', { standing: Standing.aside }),
        keyed('1', { topic: 'sms' }),
        keyed('2', { key: 'K' }),
        ...long,
      ],
    );
    const first = await storage.peek({ topic: TOPIC, keys: ['k', 'none', 'a long one'], limit: 3 });
    same(idsOf(first.filter(({ key }) => key === 'k')), ['z', 'B', 'a']);
    same(idsOf(first.filter(({ key }) => key !== 'k')), idsOf(long.slice(0, 3)));
    same(
      first.every(({ size }) => size > 0),
      true,
    );
  },

  async 'peek returns the earliest records of some formats, or the latest up to a time'(
    t,
    storage,
  ) {
    const formats = [Format.plain, Format.high, Format.low, Format.high, Format.plain];
    await t.put(...formats.map((format, n) => record(`m${n}`, { format, dueAt: NOW + n })));
    await storage.setPaused(TOPIC, true);
    const range = { topic: TOPIC, formats: [Format.plain, Format.high], limit: 3 };
    same(idsOf(await storage.peek(range)), ['m0', 'm1', 'm3']);
    same(idsOf(await storage.peek({ ...range, limit: 2, downFrom: NOW + 3 })), ['m3', 'm1']);
  },

  async 'mark updates only records with the given version and a visibleAt in range'(t, storage) {
    const a = keyed('a');
    const late = keyed('late', { dueAt: NOW + 1 });
    const old = keyed('replaced');
    const replaced = keyed('replaced');
    await t.put(a, late, replaced);
    const set = { format: Format.lined, standing: Standing.aside };
    same(await storage.mark([a, late, old], { from: 0, to: NOW, set }), 1);
    await t.has({ ...a, ...set }, late, replaced);
  },

  async 'take leases a due record with the given version, to only one of two callers'(t, storage) {
    const a = keyed('a');
    const late = keyed('late', { dueAt: NOW + 1 });
    const old = keyed('replaced');
    await t.put(a, late, keyed('replaced'));
    const other = (await t.connect()) as Extended;
    const taken = await Promise.all([
      storage.take([a, late, old], TAKING),
      other.take([a], { ...TAKING, token: 'other' }),
    ]);
    const lease = {
      token: taken[0].length > 0 ? 'taken' : 'other',
      leaseEnd: LEASE_END,
      visibleAt: LEASE_END,
    };
    const leased = {
      ...a,
      ...lease,
      attempts: 1,
      format: Format.lined,
      standing: Standing.started,
    };
    same(taken.flat(), [leased]);
    await t.has(leased, late);
    same(await t.listIds({ state: 'running' }), ['a']);
  },

  async 'take does not change the standing of a record that is behind another'(t, storage) {
    const a = keyed('a');
    await t.put(a);
    const lease = { token: 'taken', leaseEnd: LEASE_END, visibleAt: LEASE_END };
    const leased = { ...a, ...lease, attempts: 1, format: Format.lined };
    same(await storage.take([a], { ...TAKING, behind: true }), [leased]);
    await t.has(leased);
  },

  async 'a replace, a remove and removeMany report a key that the record blocked'(t, storage) {
    const started = { standing: Standing.started };
    await t.put(keyed('a', started), keyed('b', { ...started, key: 'b' }), keyed('c'));
    await t.put(keyed('d', { ...started, ...DEAD, key: 'd' }), keyed('e', DEAD));
    const plain = record('a');
    same(await t.put(plain), [{ action: 'replace', dueAt: NOW, ties: { topic: TOPIC, key: 'k' } }]);
    await t.has(plain);
    const freed: string[] = [];
    const note = ({ topic, key }: Ties) => freed.push(`${topic} ${key}`);
    await storage.remove(['b', 'c'], undefined, undefined, note);
    await storage.removeMany({ state: 'dead' }, NOW, undefined, note);
    same(freed, [`${TOPIC} b`, `${TOPIC} d`]);
  },

  async 'move can change the place of a message, and revive can filter by key'(t, storage) {
    const a = keyed('a', { format: Format.lined });
    const dead = keyed('b', DEAD);
    await t.put(a, dead, keyed('c', { ...DEAD, key: 'other' }));
    const moved = { ...PROGRESS, format: Format.arrived, place: 'z', standing: Standing.started };
    same(await storage.move(a, moved), true);
    same(await storage.revive({ key: 'k' }, NOW), 1);
    await t.has({ ...a, ...moved }, { ...dead, visibleAt: NOW, attempts: 0 });
  },

  async 'terms are stored, written by move and mark, and passed to planPut'(t, storage) {
    const window = { from: 0, to: 1, days: [0, 6], timeZone: 'UTC' };
    const a = record('a', { format: Format.extended, terms: { window, markedUntil: LATER } });
    await t.put(a);
    await t.has(a);
    same(await t.put({ ...a, version: 'another' }), [{ action: 'keep', dueAt: NOW }]);
    const set = { terms: { paused: { visibleAt: NOW } } };
    same(await storage.mark([a], { from: NOW, to: NOW, set }), 1);
    await t.has({ ...a, ...set });
    same(await storage.move(a, { ...PROGRESS, format: Format.plain, terms: null }), true);
    await t.has(record('a', { ...PROGRESS, version: a.version, payload: a.payload }));
  },

  async 'a settlement can leave a mark, which only a claim and its id find'(t, storage) {
    const a = keyed('a');
    const terms = { markedUntil: LATER };
    await t.put({ ...a, terms });
    const [taken] = await storage.take([a], TAKING);
    const progress = { ...PROGRESS, visibleAt: NOW };
    same(await storage.settle([{ ...ack(taken!), progress, leavesMark: true }]), [true]);
    await t.has(
      record('a', { ...progress, version: a.version, format: Format.mark, payload: {}, terms }),
    );
    same([await t.listIds(), await storage.count(NOW)], [[], []]);
    same(await storage.nextDue(), new Map([[TOPIC, NOW]]));
    same(idsOf((await claimAll(storage)).claimed), ['a']);
  },

  async 'of concurrent swaps that expect the same version, only one is written'(t, storage) {
    const clients = [storage, (await t.connect()) as Extended];
    let seen: string | null = null;
    for (let round = 0; round < 3; round++) {
      const cells = Array.from({ length: 6 }, (_, n) =>
        cell('c', { n, list: [{ at: NEVER }] }, LATER),
      );
      const won: boolean[] = await Promise.all(
        cells.map((each, n) => clients[n % 2]!.swap('c', seen, each)),
      );
      same(won.filter(Boolean).length, 1);
      await t.has(cells[won.indexOf(true)]!);
      seen = cells[won.indexOf(true)]!.version;
    }
    same(await storage.swap('c', 'another', null), false);
    same(await storage.swap('c', (await storage.get('c'))!.version, null), true);
    await t.lacks('c');
  },
};

export const extensionRules = whereExtensible(rules);
