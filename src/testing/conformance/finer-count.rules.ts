import { Format } from '../../storage/formats.js';
import { Standing } from '../../storage/record.js';
import { DEAD, LATER, NOW, PROGRESS, record, TOPIC } from './records.js';
import { same } from './same.js';
import { mapRules, needingMember, whereExtensible } from './trial.js';

const rules = whereExtensible({
  async 'countFiner counts the due arrivals, lined messages and turns of each topic'(t) {
    const keyed = (id: string, format: number, more = {}) =>
      record(id, { format, key: 'k', place: id, standing: Standing.waiting, ...more });
    await t.put(
      record('plain', { topic: 'sms' }),
      keyed('a1', Format.arrived),
      keyed('a2', Format.arrived),
      keyed('a3', Format.arrived, { dueAt: LATER }),
      keyed('b', Format.lined),
      record('turn', { format: Format.turn, topic: 'sms' }),
    );
    const { due } = await t.storage.countFiner!(NOW);
    same(
      due.sort((a, b) => a.format - b.format),
      [
        { topic: TOPIC, format: Format.arrived, count: 2 },
        { topic: TOPIC, format: Format.lined, count: 1 },
        { topic: 'sms', format: Format.turn, count: 1 },
      ],
    );
  },

  async 'countFiner counts the messages that a list of the retrying has'(t) {
    await t.running('running', { attempts: 1, lastError: PROGRESS.lastError });
    await t.put(
      record('new'),
      record('dead', DEAD),
      record('failed', PROGRESS),
      record('high', { ...PROGRESS, format: Format.high }),
    );
    // A backend may build its index only when such a list first needs it.
    await t.storage.list({ state: 'scheduled', only: 'retrying', limit: 1 }, NOW);
    const { retrying } = await t.storage.countFiner!(NOW);
    if (retrying) same(retrying, [{ topic: TOPIC, count: 2 }]);
  },
});

export const finerCountRules = mapRules(rules, (rule) => needingMember('countFiner', rule));
