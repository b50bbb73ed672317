import assert from 'node:assert/strict';
import { Format } from '../../storage/formats.js';
import type { BriefRecord, MessageRecord } from '../../storage/record.js';
import type { PitstopStorage } from '../../storage/storage.js';
import { HOURLY, LATER, NOW, PROGRESS, record } from './records.js';
import { same } from './same.js';
import { mapRules, needingMember, whereExtensible, type Rules } from './trial.js';

/** Asserts that `getBrief` returns every field of `stored` that cannot be large, and no other. */
async function hasBrief(storage: PitstopStorage, stored: MessageRecord): Promise<void> {
  const found = await storage.getBrief!(stored.id);
  assert.ok(found, `getBrief did not find the record "${stored.id}".`);
  const { payload, journal, report, ...expected } = stored;
  // A backend may give `payload` an empty value, in place of leaving it out.
  const { payload: foundPayload, ...brief }: BriefRecord & { payload?: unknown } = found;
  same(foundPayload ?? {}, {});
  same(brief, expected);
}

const rules: Rules = {
  async 'getBrief returns a record without its payload, and null for an unknown id'(t) {
    const running = await t.running('running');
    const hourly = record('hourly', { ...PROGRESS, schedule: HOURLY, retry: { attempts: 2 } });
    await t.put(hourly);
    await hasBrief(t.storage, running);
    await hasBrief(t.storage, hourly);
    same(await t.storage.getBrief!('none'), null);
  },

  ...whereExtensible({
    async 'getBrief returns the terms and the summary, but neither the journal nor the report'(
      t,
      storage,
    ) {
      const format = Format.extended;
      const a = await t.running('a', { format, terms: { markedUntil: LATER } });
      const { id, version, token } = a;
      const set = { format, summary: { revision: 'r', waiting: 'w' }, report: { value: 1 } };
      const entries = [{ kind: 'step', name: 'one', at: NOW } as const];
      same(await storage.amend([{ id, version, token, entries, set }]), [true]);
      await hasBrief(storage, { ...a, ...set });
    },
  }),
};

export const briefRules = mapRules(rules, (rule) => needingMember('getBrief', rule));
