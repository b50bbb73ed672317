import type { MessageRecord } from '../../storage/record.js';
import type { Filter } from '../../storage/storage.js';
import { DEAD, idsOf, LATER, LEASE_END, NOW, record, TOPIC } from './records.js';
import { same } from './same.js';
import type { Rules, Trial } from './trial.js';

/** Stores records in each state on two topics. `list` returns their ids as in `IN_ORDER`. */
export async function putSample(t: Trial): Promise<void> {
  await t.running('m:running');
  await t.running('s:running', { topic: 'sms' });
  await t.put(
    record('s:dead', { topic: 'sms', ...DEAD }),
    record('m:dead', DEAD),
    record('m:later', { dueAt: LATER }),
    record('m:due', { dueAt: NOW }),
    record('m:Due', { dueAt: NOW }),
    record('m:overdue', { dueAt: NOW - 50, visibleAt: NOW - 10 }),
    record('s:soon', { topic: 'sms', dueAt: NOW + 1 }),
  );
}

const MAIL = ['m:overdue', 'm:Due', 'm:due', 'm:running', 'm:later', 'm:dead'];
const SMS = ['s:soon', 's:running', 's:dead'];
export const IN_ORDER = [...MAIL, ...SMS];

/** Filters, each with the ids that it matches in the sample at `NOW`, in the order of `list`. */
export const MATCHES: [Filter, string[]][] = [
  [{}, IN_ORDER],
  [{ topic: 'sms' }, SMS],
  [{ topic: 'unknown' }, []],
  [{ state: 'scheduled' }, ['m:overdue', 'm:Due', 'm:due', 'm:later', 's:soon']],
  [{ state: 'running' }, ['m:running', 's:running']],
  [{ state: 'dead' }, ['m:dead', 's:dead']],
  [{ topic: TOPIC, state: 'dead' }, ['m:dead']],
  [{ idPrefix: 'm:' }, [...MAIL].sort()],
  [{ idPrefix: 'm:d' }, ['m:dead', 'm:due']],
  [{ idPrefix: 'm:', state: 'scheduled' }, ['m:Due', 'm:due', 'm:later', 'm:overdue']],
  [{ idPrefix: 's', topic: 'sms', state: 'running' }, ['s:running']],
  [{ idPrefix: 'm:', topic: 'sms' }, []],
];

export const queryRules: Rules = {
  async 'list filters, in order of topic, visibleAt and id, or with a prefix of id alone'(t) {
    await putSample(t);
    for (const [filter, ids] of MATCHES) same([filter, await t.listIds(filter)], [filter, ids]);
  },

  async 'pages skip nothing and repeat nothing, under every filter'(t) {
    await putSample(t);
    for (const [filter, ids] of MATCHES) {
      let after: MessageRecord | undefined;
      for (let start = 0; start <= ids.length; start += 2) {
        const page = await t.storage.list({ ...filter, limit: 2, after }, NOW);
        same([filter, idsOf(page)], [filter, ids.slice(start, start + 2)]);
        after = page.at(-1);
      }
    }
  },

  async 'a page follows on from a record that has since been deleted'(t) {
    await putSample(t);
    const after = (await t.storage.list({ limit: 2 }, NOW)).at(-1);
    await t.storage.remove(['m:Due']);
    same(await t.listIds({ after }), IN_ORDER.slice(2));
  },

  async 'ASCII ids and topics are in order of their character codes'(t) {
    const names = ['x-1', 'x10', 'x9', 'xB', 'x_', 'xa', 'xa b', 'xab'];
    await t.put(...names.toReversed().map((name) => record(name, { topic: name })));
    same(await t.listIds(), names);
    same(await t.listIds({ idPrefix: 'x' }), names);
  },

  async 'a prefix is plain text, not a pattern'(t) {
    const prefixes = ['%', '_', '.*', 'a%', 'a_', 'a.', '[a]', '\\', '^', '(', 'A', 'é', '🏁'];
    const edges = ['\ud7ff', '\uffff', '\u{10ffff}'];
    const ids = [...prefixes, ...edges].flatMap((prefix) => [prefix, `${prefix}🏁`]);
    await t.put(...[...ids, 'ab', 'b%'].map((id) => record(id, DEAD)));
    for (const idPrefix of [...prefixes, ...edges]) {
      same((await t.listIds({ idPrefix })).sort(), [idPrefix, `${idPrefix}🏁`]);
      same(await t.storage.revive({ idPrefix }, NOW), 2);
      same(await t.storage.removeMany({ idPrefix }, NOW), 2);
    }
    same(await t.listIds(), ['ab', 'b%']);
  },

  async 'a record is running until its lease ends, even if a replace made it due later'(t) {
    await t.running('a');
    await t.running('b');
    await t.put(record('b', { dueAt: LATER }));
    same(await t.listIds({ state: 'running' }, LEASE_END - 1), ['a', 'b']);
    same(await t.listIds({ state: 'scheduled' }, LEASE_END - 1), []);
    same(await t.listIds({ state: 'running' }, LEASE_END), []);
    same(await t.listIds({ state: 'scheduled' }, LEASE_END), ['a', 'b']);
    same((await t.storage.count(NOW))[0]?.running, 2);
    same(await t.storage.histogram({ from: LATER, step: 1, steps: 1 }, NOW), [0]);
  },

  async 'count has each topic that has a record or is paused'(t) {
    same(await t.storage.count(NOW), []);
    await putSample(t);
    for (const topic of ['sms', 'empty', 'resumed']) await t.storage.setPaused(topic, true);
    await t.storage.setPaused('resumed', false);

    const none = { scheduled: 0, running: 0, dead: 0, overdue: 0, oldestOverdueAt: null };
    const both = { running: 1, dead: 1 };
    const counts = await t.storage.count(NOW);
    same(
      counts.sort((a, b) => a.topic.localeCompare(b.topic)),
      [
        { topic: 'empty', ...none, paused: true },
        {
          topic: TOPIC,
          ...both,
          scheduled: 4,
          overdue: 3,
          oldestOverdueAt: NOW - 10,
          paused: false,
        },
        { topic: 'sms', ...none, ...both, scheduled: 1, paused: true },
      ],
    );
  },

  async 'count treats a record whose lease has run out as overdue'(t) {
    await t.running('a');
    const overdue = { scheduled: 1, overdue: 1, oldestOverdueAt: LEASE_END };
    same(await t.storage.count(LEASE_END), [
      { topic: TOPIC, ...overdue, running: 0, dead: 0, paused: false },
    ]);
  },

  async 'each interval of a histogram includes its start and excludes its end'(t) {
    const offsets = [-1, 0, 9, 10, 39, 40];
    await t.put(...offsets.map((ms) => record(`m${ms}`, { dueAt: 0, visibleAt: NOW + ms })));
    same(await t.storage.histogram({ from: NOW, step: 10, steps: 4 }, NOW), [2, 1, 0, 1]);
  },

  async 'histogram leaves out running records, and other topics if given one'(t) {
    await putSample(t);
    const query = { from: NOW, step: 3_600_000, steps: 2 };
    same(await t.storage.histogram(query, NOW), [3, 1]);
    same(await t.storage.histogram({ ...query, topic: 'sms' }, NOW), [1, 0]);
    same(await t.storage.histogram(query, LEASE_END), [5, 1]);
  },
};
