import assert from 'node:assert/strict';
import { Format } from '../../storage/formats.js';
import { Standing, type MessageRecord, type Ties } from '../../storage/record.js';
import { ack, DEAD, idsOf, LATER, LEASE_END, NOW, record, TOPIC } from './records.js';
import { same } from './same.js';
import {
  mapRules,
  MissingCapability,
  needing,
  whereExtensible,
  type Extended,
  type Trial,
} from './trial.js';

const PERIOD = { markedUntil: LATER };
const ONCE = { format: Format.extended, terms: PERIOD };

/** Asserts that a mark is all that is left of a message. */
async function hasMark(storage: Extended, message: MessageRecord): Promise<void> {
  const mark = await storage.get(message.id);
  assert.ok(mark, `No mark is left of the message "${message.id}".`);
  const { version, visibleAt } = mark;
  assert.notEqual(version, message.version, 'A mark must have a version of its own.');
  assert.ok([NOW, LATER].includes(visibleAt), 'A mark is visible now, or when its period ends.');
  const fields = { format: Format.mark, payload: {}, terms: PERIOD, dueAt: message.dueAt };
  same(mark, record(message.id, { ...fields, version, visibleAt }));
}

const rules: Record<string, (t: Trial, storage: Extended) => Promise<void>> = {
  async 'removeMany leaves a mark of a message in any state, until its period ends'(t, storage) {
    const running = await t.running('running', ONCE);
    const waiting = record('waiting', { ...ONCE, dueAt: NOW + 5, retry: { attempts: 2 } });
    const dead = record('dead', { ...ONCE, ...DEAD });
    const over = record('over', { ...ONCE, terms: { markedUntil: NOW } });
    const elsewhere = record('elsewhere', { ...ONCE, topic: 'other' });
    await t.put(waiting, dead, over, elsewhere, record('plain'));

    same(await storage.removeMany({ topic: TOPIC }, NOW), 5);
    same(await storage.settle([ack(running)]), [false]);
    for (const message of [running, waiting, dead]) await hasMark(storage, message);
    await t.lacks('over');
    await t.lacks('plain');
    await t.has(elsewhere);
  },

  async 'removeMany reports the ties of a message, and the mark that it leaves has none'(
    t,
    storage,
  ) {
    const parent = { id: 'p', version: 'v', name: 'n', index: 0 };
    const message = record('a', {
      format: Format.lined,
      key: 'k',
      place: 'a',
      standing: Standing.started,
      terms: { ...PERIOD, parent, paused: { visibleAt: NOW } },
    });
    await t.put(message);
    const summary = { revision: 'r', hasChildren: true };
    const set = { format: message.format, summary, report: { value: 1 } };
    const entries = [{ kind: 'step' as const, name: 'first', at: NOW }];
    await storage.amend([{ id: 'a', version: message.version, token: null, entries, set }]);
    const freed: Ties[] = [];
    const note = (ties: Ties) => freed.push(ties);

    same(await storage.removeMany({ ids: ['a'] }, NOW, undefined, note), 1);
    await hasMark(storage, message);
    same(await storage.remove(['a'], undefined, undefined, note), [true]);
    await t.lacks('a');
    same(freed, [{ topic: TOPIC, key: 'k', parent, childrenOf: message.version }]);
  },

  async 'the mark that removeMany leaves is hidden from queries, and is claimed when its period ends'(
    t,
    storage,
  ) {
    await t.put(record('a', ONCE));
    await storage.removeMany({}, NOW);
    same(await t.listIds(), []);
    same(await storage.count(NOW), []);
    same(await storage.removeMany({ ids: ['a'] }, NOW), 0);
    same(await t.put(record('a', ONCE)), [{ action: 'keep', dueAt: NOW }]);

    const quotas = [{ topic: TOPIC, slots: 1, ahead: 0 }];
    const leaseEnd = LATER + LEASE_END - NOW;
    const claim = { quotas, token: 'token', now: LATER, leaseEnd, turnEnd: leaseEnd };
    same(idsOf(await storage.claim(claim)), ['a']);
  },
};

export const markRules = mapRules(whereExtensible(rules), (rule) => {
  const check = async (t: Trial) => {
    if (!t.storage.keepsMarks) throw new MissingCapability('keepsMarks');
    await rule(t);
  };
  return needing('keepsMarks', needing('extension', check));
});
