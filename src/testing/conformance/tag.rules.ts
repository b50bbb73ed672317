import { Format } from '../../storage/formats.js';
import type { HistoryStorage } from '../../storage/history.js';
import { toTrace } from '../../storage/trace.js';
import { row, withHistory } from './history.rules.js';
import { DEAD, HOURLY, LATER, NOW, record } from './records.js';
import { same } from './same.js';
import { mapRules, needingMember, whereExtensible, type Extended, type Trial } from './trial.js';

/** It has the characters that divide a trace, and those that patterns and JSON treat specially. */
const ODD = '[a,b]{%_"\\.*$é😀';
const LONGEST = '語'.repeat(512);

const tagged = (...tags: string[]) => ({ trace: toTrace(null, { note: '[x]' }, tags) });

const messageRules: Record<string, (t: Trial, storage: Extended) => Promise<void>> = {
  async 'a tag matches exactly, before and after its index is built'(t, storage) {
    await t.put(record('a', tagged('t', ODD)), record('b', tagged('tt', LONGEST)), record('c'));
    const check = async () => {
      same(await t.listIds({ tag: 't' }), ['a']);
      same(await t.listIds({ tag: ODD }), ['a']);
      same(await t.listIds({ tag: LONGEST }), ['b']);
      same([await t.listIds({ tag: 'T' }), await t.listIds({ tag: 'x' })], [[], []]);
    };
    await check();
    await Promise.all([storage.indexTags!(), (await t.connect()).indexTags!()]);
    await check();
  },

  async 'the tags of a record follow its replace, its refresh and its removal'(t, storage) {
    await storage.indexTags!();
    await t.put(record('a', tagged('old')), record('s', { ...tagged('old'), schedule: HOURLY }));
    await t.put(record('a', tagged('new')), record('s', { ...tagged('new'), schedule: HOURLY }));
    same([await t.listIds({ tag: 'old' }), await t.listIds({ tag: 'new' })], [[], ['a', 's']]);

    await t.put(record('s', { schedule: HOURLY }));
    await storage.remove(['a']);
    await t.put(record('a'));
    same(await t.listIds({ tag: 'new' }), []);
  },

  async 'revive and removeMany take a tag, and can reach marks or leave none'(t, storage) {
    const once = { ...tagged('t'), format: Format.extended, terms: { markedUntil: LATER } };
    const other = record('other', { ...once, ...tagged('u'), ...DEAD });
    await t.put(record('a', { ...once, ...DEAD }), record('b', once), other);

    same(await storage.revive({ tag: 't' }, NOW), 1);
    same(await storage.removeMany({ tag: 't', idPrefix: 'a' }, NOW), 1);
    same(await storage.removeMany({ tag: 't', leavesNoMark: true }, NOW), 1);
    await t.lacks('b');
    same((await storage.get('a'))?.format, Format.mark);
    same(await storage.removeMany({ tag: 't', marks: 'only', leavesNoMark: true }, NOW), 1);
    await t.lacks('a');
    await t.has(other);
  },
};

const historyRules: Record<string, (history: HistoryStorage) => Promise<void>> = {
  async 'history finds rows by tag, before and after its index is built'(history) {
    await history.indexTags!();
    same(await history.find({ tag: 't', limit: 9 }), []);
    await history.open();
    const rows = [row('p1', { tags: ['t', ODD] }), row('p2', { tags: ['tt'] }), row('p3')];
    await history.add(rows);
    same(await history.find({ tag: ODD, limit: 9 }), [rows[0]]);

    await history.indexTags!();
    const later = row('p4', { id: 'b', tags: [LONGEST, 't'] });
    await history.add([later]);
    same(await history.find({ tag: 't', limit: 9 }), [later, rows[0]]);
    same(await history.find({ tag: 't', before: 'p4', limit: 9 }), [rows[0]]);
    same(await history.find({ tag: 't', idPrefix: 'b', limit: 9 }), [later]);
  },

  async 'history is scanned by id, and removed by each filter'(history) {
    same(await history.remove!({ key: 'k' }, 9), 0);
    await history.open();
    await history.add([
      ...[row('p1', { id: 'a.2' }), row('p2', { id: 'a.1' }), row('p3', { id: 'a.1' })],
      ...[row('p4', { id: 'ab' }), row('p5', { key: 'k' }), row('p6', { tags: ['t'] }), row('p7')],
    ]);
    const scan = async (after?: { id: string; place: string }) =>
      (await history.scan!({ idPrefix: 'a.', after, limit: 2 })).map(({ place }) => place);
    same(await scan(), ['p2', 'p3']);
    same(await scan({ id: 'a.1', place: 'p2' }), ['p3', 'p1']);

    same(await history.remove!({ idPrefix: 'a.' }, 2), 2);
    same(await history.remove!({ idPrefix: 'a.' }, 2), 1);
    same(await history.remove!({ key: 'k' }, 9), 1);
    same(await history.remove!({ tag: 't' }, 9), 1);
    same(await history.remove!({ places: ['p7', 'p8'] }, 9), 1);
    same(await history.find({ limit: 9 }), [row('p4', { id: 'ab' })]);
  },
};

export const tagRules = mapRules(
  { ...whereExtensible(messageRules), ...mapRules(historyRules, withHistory) },
  (rule) => needingMember('indexTags', rule),
);
