import {
  RECENT_ROWS,
  type HistoryQuery,
  type HistoryRow,
  type HistoryStorage,
} from '../../storage/history.js';
import { NOW, TOPIC } from './records.js';
import { same } from './same.js';
import { MissingCapability, needing, type Rule, type Rules, type Trial } from './trial.js';

const SPAN = { topic: TOPIC, from: 'p1', before: 'p4' };

export function row(place: string, fields: Partial<HistoryRow> = {}): HistoryRow {
  const details = { message: { on: new Date(NOW), big: 2n ** 60n } };
  return {
    place,
    id: 'a',
    topic: TOPIC,
    key: null,
    outcome: 'acked',
    rank: 0,
    lateness: 1,
    duration: null,
    details,
    ...fields,
  };
}

/** Makes a rule that needs `history`. */
export function withHistory(check: (history: HistoryStorage, t: Trial) => Promise<void>): Rule {
  return needing('history', async (t) => {
    if (!t.storage.history) throw new MissingCapability('history');
    return check(t.storage.history, t);
  });
}

export const historyRules: Rules = {
  'reads find nothing before it is opened, and a row that is added twice is there once':
    withHistory(async (history, t) => {
      same(
        [await history.find({ limit: 1 }), await history.topics(), await history.prune(SPAN, 1)],
        [[], [], 0],
      );
      await Promise.all([history.open(), (await t.connect()).history!.open()]);
      await history.add([row('p1')]);
      await history.add([row('p1', { id: 'again' }), row('p2', { key: 'k', duration: 5 })]);
      same(await history.find({ limit: 9 }), [row('p2', { key: 'k', duration: 5 }), row('p1')]);
    }),

  'find returns the newest first, by each filter and in pages': withHistory(async (history) => {
    await history.open();
    const fillers = Array.from({ length: RECENT_ROWS }, (_, n) =>
      row(`q${n + 10_000}`, { id: 'filler', topic: 'full' }),
    );
    await history.add([
      ...[
        row('p1', { id: 'a.%' }),
        row('p2', { id: 'ab', key: 'k', outcome: 'dead' }),
        row('p3', { id: 'a.%x' }),
      ],
      ...[row('p4', { topic: 'other', key: 'k', outcome: 'dead' }), ...fillers],
    ]);
    const places = async (query: Partial<HistoryQuery>) =>
      (await history.find({ limit: 2, ...query })).map(({ place }) => place);
    same(await places({ before: 'p4' }), ['p3', 'p2']);
    same(await places({ id: 'a' }), ['p4']);
    same(await places({ idPrefix: 'a.%' }), ['p3', 'p1']);
    same(await places({ idPrefix: 'a', before: 'p4', outcome: 'acked' }), ['p3', 'p1']);
    same(
      await places({ idPrefix: 'fill' }),
      fillers
        .slice(-2)
        .reverse()
        .map(({ place }) => place),
    );
    same(await places({ key: 'k' }), ['p4', 'p2']);
    same(await places({ key: 'k', idPrefix: 'ab' }), ['p2']);
    same(await places({ outcome: 'dead' }), ['p4', 'p2']);
    same(await places({ outcome: 'dead', topic: TOPIC }), ['p2']);
    same(await places({ outcome: 'acked', topic: TOPIC }), ['p3', 'p1']);
  }),

  'count, sample and prune see only the rows of their span': withHistory(async (history) => {
    await history.open();
    await history.add([
      ...[
        row('p0'),
        row('p1', { rank: 2, lateness: 7 }),
        row('p2', { outcome: 'nacked', rank: 1 }),
        row('p3'),
      ],
      ...[row('p4', { rank: 3 }), row('p2x', { topic: 'other', outcome: 'dead' })],
    ]);
    same(await history.count(SPAN), { acked: 2, nacked: 1 });
    same(await history.sample(SPAN, 2, 9), [{ lateness: 7, duration: null }]);
    same(
      [(await history.sample(SPAN, 0, 9)).length, (await history.sample(SPAN, 1, 1)).length],
      [3, 1],
    );
    same((await history.topics()).sort(), [TOPIC, 'other']);
    same(await history.prune(SPAN, 2), 2);
    same(
      (await history.find({ limit: 9 })).map(({ place }) => place),
      ['p4', 'p3', 'p2x', 'p0'],
    );
  }),
};
