import assert from 'node:assert/strict';
import { Format } from '../../storage/formats.js';
import type { MessageRecord } from '../../storage/record.js';
import { toTrace } from '../../storage/trace.js';
import { ack, DEAD, LATER, NOW, record } from './records.js';
import { same } from './same.js';
import { mapRules, needingMember, whereExtensible, type Extended, type Trial } from './trial.js';

const KEEP = 5_000;
const KEEPING = { format: Format.extended, terms: { keepResult: KEEP } };
const ACKED = { outcome: 'acked', endedAt: NOW, value: { on: new Date(NOW), text: '$x' } };
const REMOVED = { outcome: 'removed', endedAt: NOW };

/** Asserts that a message has left a mark with these fields, and with a version of its own. */
async function hasMark(storage: Extended, message: MessageRecord, fields: Partial<MessageRecord>) {
  const mark = await storage.get(message.id);
  assert.ok(mark, `No mark is left of the message "${message.id}".`);
  assert.notEqual(mark.version, message.version, 'A mark must have a version of its own.');
  const common = { format: Format.mark, version: mark.version, visibleAt: NOW + KEEP };
  same(mark, record(message.id, { ...common, terms: KEEPING.terms, ...fields }));
}

function ackKeeping(claimed: MessageRecord, markPayload: Record<string, unknown>) {
  const cleared = { attempts: 0, remaining: null, firstTriedAt: null, lastError: null };
  const progress = { ...cleared, dueAt: NOW, visibleAt: NOW + KEEP };
  return { ...ack(claimed), progress, leavesMark: true, markPayload };
}

const rules: Record<string, (t: Trial, storage: Extended) => Promise<void>> = {
  async 'a settlement gives each mark its own payload, unless the message was replaced'(
    t,
    storage,
  ) {
    await t.put(record('a', KEEPING), record('b', KEEPING), record('c', KEEPING));
    const claimed = await t.claim();
    const successor = record('c');
    await t.put(successor);
    const settlements = claimed.map((each) => ackKeeping(each, { ...ACKED, of: each.id }));

    same(await storage.settle(settlements), [true, true, true]);
    for (const message of claimed.filter(({ id }) => id !== 'c')) {
      await hasMark(storage, message, { payload: { ...ACKED, of: message.id } });
    }
    await t.has(successor);
    same(await t.listIds(), ['c']);
    same((await t.listIds({ ids: ['a', 'c'], marks: 'too' })).sort(), ['a', 'c']);
  },

  async 'remove and removeMany keep the outcome, the tags and the error of a death'(t, storage) {
    const tags = toTrace(null, undefined, ['t']);
    const trace = toTrace(null, { secret: 1 }, ['t']);
    const removals = {
      one: async (ids: string[]) => {
        same(await storage.remove([...ids, 'none'], undefined, undefined, undefined, NOW), [
          ...ids.map(() => true),
          false,
        ]);
      },
      many: async (ids: string[]) => same(await storage.removeMany({ ids }, NOW), ids.length),
    };
    for (const [name, remove] of Object.entries(removals)) {
      const running = await t.running(`${name}-running`, { ...KEEPING, trace });
      const dead = record(`${name}-dead`, { ...KEEPING, ...DEAD });
      await t.put(dead, record(`${name}-plain`));
      await remove([running.id, dead.id, `${name}-plain`]);

      same(await storage.held([ack(running)]), [false]);
      await hasMark(storage, running, { payload: REMOVED, trace: tags });
      const death = { payload: { outcome: 'dead', endedAt: NOW }, lastError: DEAD.lastError };
      await hasMark(storage, dead, death);
      await t.lacks(`${name}-plain`);
    }
  },

  async 'remove ends the period of a mark, but leaves its outcome unless it has no time'(
    t,
    storage,
  ) {
    const terms = { ...KEEPING.terms, markedUntil: LATER };
    const claimed = await t.running('a', { ...KEEPING, terms });
    await storage.settle([ackKeeping(claimed, ACKED)]);
    const remove = () => storage.remove(['a'], undefined, undefined, undefined, NOW + 1);

    same(await remove(), [true]);
    same(await remove(), [false]);
    await hasMark(storage, claimed, { payload: ACKED });
    same(await storage.remove(['a']), [true]);
    await t.lacks('a');
  },
};

export const resultRules = mapRules(whereExtensible(rules), (rule) =>
  needingMember('keepsResults', rule),
);
