import { Format } from '../../storage/formats.js';
import { cell } from '../../storage/own-record.js';
import { Standing } from '../../storage/record.js';
import type { Met } from '../../storage/storage.js';
import { LATER, NOW, record, TOPIC } from './records.js';
import { same } from './same.js';
import { mapRules, needingMember, whereExtensible, type Rules } from './trial.js';

const cellOf = (id: string, value: number) => cell(id, { value }, LATER);

const getManyRules = whereExtensible({
  async 'getMany returns the stored records among the ids, and no other'(_, storage) {
    const cells = ['a', 'b', 'c'].map(cellOf);
    for (const each of cells) await storage.swap(each.id, null, each);
    const found = await storage.getMany!(['c', 'none', 'a']);
    found.sort((a, b) => a.id.localeCompare(b.id));
    same(found, [cells[0], cells[2]]);
    same(await storage.getMany!([]), []);
  },
});

const swapManyRules = whereExtensible({
  async 'swapMany inserts, replaces and deletes each cell whose version is the one seen'(
    t,
    storage,
  ) {
    const [replaced, deleted, taken, changed, kept] = ['a', 'b', 'c', 'd', 'e'].map(cellOf);
    for (const each of [replaced!, deleted!, taken!, changed!, kept!]) {
      await storage.swap(each.id, null, each);
    }
    const inserted = cellOf('new', 7);
    const next = cellOf('a', 8);
    const applied = await storage.swapMany!([
      { id: 'c', seen: null, cell: cellOf('c', 9) },
      { id: 'new', seen: null, cell: inserted },
      { id: 'd', seen: 'other', cell: cellOf('d', 9) },
      { id: 'a', seen: replaced!.version, cell: next },
      { id: 'e', seen: 'other', cell: null },
      { id: 'b', seen: deleted!.version, cell: null },
      { id: 'gone', seen: 'other', cell: cellOf('gone', 9) },
    ]);
    same(applied, [false, true, false, true, false, true, false]);
    await t.has(inserted, next, taken!, changed!, kept!);
    await t.lacks('b');
    await t.lacks('gone');
  },

  async 'swapMany applies only one of several swaps that have seen the same version'(_, storage) {
    const cells = ['a', 'b', 'c'].map(cellOf);
    await storage.swapMany!(cells.map((each) => ({ id: each.id, seen: null, cell: each })));
    const race = (value: number) =>
      storage.swapMany!(
        cells.map(({ id, version }) => ({ id, seen: version, cell: cellOf(id, value) })),
      );
    const results = await Promise.all([1, 2, 3, 4].map(race));
    const winners = cells.map((_, index) => results.filter((result) => result[index]).length);
    same(winners, [1, 1, 1]);
  },
});

const topicRules = whereExtensible({
  async 'topicsWithFormat returns each topic that has the format once, even if it is paused'(
    t,
    storage,
  ) {
    const turn = (id: string, topic: string) => record(id, { format: Format.turn, topic });
    await t.put(turn('a', TOPIC), turn('b', TOPIC), turn('c', 'paused'));
    await t.put(record('message', { topic: 'other' }));
    await storage.setPaused('paused', true);
    same((await storage.topicsWithFormat!(Format.turn)).sort(), [TOPIC, 'paused'].sort());
    same(await storage.topicsWithFormat!(Format.low), []);
  },
});

const aloneRules = whereExtensible({
  async 'a claim reports an arrival as alone only if nothing else is due, and swap then keeps a lease'(
    t,
    storage,
  ) {
    const findAlone = async () => {
      const met: Met[] = [];
      const quotas = [{ topic: TOPIC, slots: 5, ahead: 0 }];
      const times = { now: NOW, leaseEnd: LATER, turnEnd: LATER };
      await storage.claim({
        ...times,
        token: 'token',
        quotas,
        met: (each) => met.push(each),
        exhausted() {},
      });
      return met.flatMap(({ alone }) => alone ?? []);
    };
    const arrival = (id: string) =>
      record(id, { format: Format.arrived, key: 'k', place: id, standing: Standing.waiting });
    await t.put(arrival('a'), record('later', { dueAt: LATER }));
    const reported = await findAlone();
    // A backend need not report this at all.
    if (reported.length === 0) return;
    same(reported, [{ id: 'a', key: 'k', nextDueAt: LATER }]);
    await t.put(arrival('b'));
    same(await findAlone(), []);
    await storage.remove(['b']);
    await t.put(record('due'));
    same(await findAlone(), []);

    const lease = { token: 'token', leaseEnd: LATER, visibleAt: LATER, attempts: 1 };
    const turn = record('turn', { format: Format.turn, ...lease });
    same(await storage.swap(turn.id, null, turn), true);
    await t.has(turn);
  },
});

export const cellRules: Rules = {
  ...aloneRules,
  ...mapRules(getManyRules, (rule) => needingMember('getMany', rule)),
  ...mapRules(swapManyRules, (rule) => needingMember('swapMany', rule)),
  ...mapRules(topicRules, (rule) => needingMember('topicsWithFormat', rule)),
};
