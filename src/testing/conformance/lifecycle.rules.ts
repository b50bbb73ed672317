import assert from 'node:assert/strict';
import { NEVER } from '../../core/schedule/schedule.js';
import { NOW, putOf, record, TOPIC } from './records.js';
import { same } from './same.js';
import type { Rules } from './trial.js';

export const lifecycleRules: Rules = {
  async 'several clients can open a new store at once'(t) {
    const clients = await t.clientsOfNewStore(6);
    await Promise.all(clients.map((client) => client.open()));
    await Promise.all(clients.map((client, n) => client.put([putOf(record(`m${n}`))], NOW)));
    for (const client of clients) same((await client.list({ limit: 10 }, NOW)).length, 6);
  },

  async 'records and pauses outlast the client that wrote them'(t) {
    const running = await t.running('a');
    await t.storage.setPaused(TOPIC, true);
    await t.storage.close();

    const next = await t.connect();
    same(await next.get('a'), running);
    same((await next.count(NOW))[0]?.paused, true);
  },

  async 'close is safe twice or with no open, and leaves other clients working'(t) {
    await t.unopened().close();
    const other = await t.connect();
    await other.close();
    await other.close();
    await t.has(await t.running('a'));
  },

  async 'checkRights, if present, accepts a client with every right and changes nothing'(t) {
    const stored = record('a');
    await t.put(stored);
    await t.storage.checkRights?.(t.storage.history !== undefined);
    same(await t.storage.list({ limit: 2 }, NOW), [stored]);
  },

  async 'now is whole epoch milliseconds'({ storage }) {
    const now = await storage.now();
    assert.ok(Number.isInteger(now), `now() gave ${now}, which is not a whole number.`);
    assert.ok(now > NOW && now < NEVER, `now() gave ${now}, which is not in milliseconds.`);
  },

  async 'an empty batch returns an empty result'(t) {
    await t.put(record('a'));
    same(await t.storage.put([], NOW), []);
    same(await t.storage.remove([]), []);
    same(await t.claim({ quotas: [] }), []);
    same(await t.storage.renew([], NOW), []);
    same(await t.storage.held([]), []);
    same(await t.storage.settle([]), []);
    same(await t.storage.nextDue([]), new Map());
  },
};
