import assert from 'node:assert/strict';
import type { MessageRecord } from '../../storage/record.js';
import type { PitstopStorage, Put } from '../../storage/storage.js';
import {
  ack,
  backlog,
  HOURLY,
  idsOf,
  LATER,
  LEASE_END,
  leaseOf,
  nack,
  NOW,
  PROGRESS,
  putOf,
  record,
} from './records.js';
import { same } from './same.js';
import type { Rules, Trial } from './trial.js';

/** Starts `count` calls at once, spread over four clients. */
async function race<T>(
  t: Trial,
  count: number,
  call: (client: PitstopStorage, n: number) => Promise<T>,
): Promise<T[]> {
  const clients = [t.storage, await t.connect(), await t.connect(), await t.connect()];
  return Promise.all(Array.from({ length: count }, (_, n) => call(clients[n % 4]!, n)));
}

/**
 * Races twenty puts of one id. Asserts that one inserts, and that the rest have the action
 * `others`.
 */
async function raceToPut(t: Trial, put: (n: number) => Put, others: string) {
  const outcomes = await race(t, 20, async (client, n) => {
    const sent = put(n);
    const [result] = await client.put([sent], NOW);
    return { record: sent.record, action: result?.action };
  });
  const actions = outcomes.map(({ action }) => action);
  same(actions.toSorted(), ['insert', ...new Array<string>(19).fill(others)].sort());
  const records = outcomes.map((outcome) => outcome.record);
  return { inserted: records[actions.indexOf('insert')]!, records };
}

export const raceRules: Rules = {
  async 'of twenty puts of one id, one inserts, and one of the others ends up stored whole'(t) {
    const put = (n: number) => putOf(record('a', { dueAt: NOW + n }));
    const { inserted, records } = await raceToPut(t, put, 'replace');
    const stored = await t.storage.get('a');
    same(
      [stored],
      records.filter(({ version }) => version === stored?.version),
    );
    assert.notEqual(stored?.version, inserted.version);
  },

  async 'of twenty keeps of one id, the one that inserts stays'(t) {
    await t.has((await raceToPut(t, () => putOf(record('a'), 'keep'), 'keep')).inserted);
  },

  async 'of twenty puts of one id on different topics, the one that inserts stays'(t) {
    const put = (n: number) => putOf(record('a', { topic: `t${n}` }));
    await t.has((await raceToPut(t, put, 'refuse')).inserted);
  },

  async 'twenty puts of one schedule make one version'(t) {
    const put = (n: number) => putOf(record('a', { schedule: HOURLY, dueAt: NOW + n }));
    const { inserted } = await raceToPut(t, put, 'refresh');
    same({ ...(await t.storage.get('a')), payload: null }, { ...inserted, payload: null });
  },

  async 'competing claims never share a record, and together lease them all'(t) {
    const records = backlog(300);
    await t.put(...records);
    const drain = async (client: PitstopStorage) => {
      const taken: MessageRecord[] = [];
      while (taken.length <= records.length) {
        const claimed = await t.claim({ slots: 5, ahead: 5 }, client);
        if (claimed.length === 0) break;
        taken.push(...claimed);
      }
      return taken;
    };
    // Under contention a claim may return nothing though records are due, so one client finishes
    // alone.
    const taken = [...(await race(t, 8, drain)).flat(), ...(await drain(t.storage))];
    same(idsOf(taken).sort(), idsOf(records).sort());
    same(await t.storage.held(taken.map(leaseOf)), new Array(300).fill(true));
  },

  async 'a put that races the ack of the old version is never lost'(t) {
    await t.put(...backlog(40));
    const running = await t.claim();
    const next = running.map(({ id }) => record(id, { dueAt: NOW + 1 }));
    await race<unknown>(t, 80, (client, n) =>
      n % 2 ? client.put([putOf(next[n >> 1]!)], NOW) : client.settle([ack(running[n >> 1]!)]),
    );
    await t.has(...next);
  },

  async 'a put that races a claim never takes the lease away'(t) {
    const ids = idsOf(backlog(40));
    await t.put(...backlog(40));
    const claims = await race(t, 80, async (client, n) => {
      if (n % 2 === 0) return t.claim({ slots: 1 }, client);
      await client.put([putOf(record(ids[n >> 1]!))], NOW);
      return [];
    });
    const taken = [...claims.flat(), ...(await t.claim())];
    same(idsOf(taken).sort(), ids.toSorted());
    same(await t.storage.held(taken.map(leaseOf)), new Array(40).fill(true));
  },

  async 'a renewal that races a takeover leaves one holder'(t) {
    await t.put(...backlog(40));
    const old = (await t.claim()).map(leaseOf);
    const other = await t.connect();
    const [renewed, taken] = await Promise.all([
      t.storage.renew(old, LATER),
      t.claim({ now: LEASE_END }, other),
    ]);
    same(await t.storage.held(old), renewed);
    same(idsOf(taken).sort(), old.flatMap(({ id }, n) => (renewed[n] ? [] : [id])).sort());
  },

  async 'of racing moves that are based on the same read, one succeeds'(t) {
    const seen = record('a');
    await t.put(seen);
    const moved = await race(t, 8, (client) => client.move(seen, PROGRESS));
    same(moved.filter(Boolean).length, 1);
  },

  async 'batches that write the same records in opposite orders do not deadlock'(t) {
    await t.put(...backlog(100));
    const running = await t.claim();
    await race<unknown>(t, 12, (client, n) => {
      const batch = n % 2 ? running : running.toReversed();
      if (n % 3 === 0) return client.renew(batch.map(leaseOf), LEASE_END + n);
      if (n % 3 === 1) return client.settle(batch.map((one) => nack(one)));
      const puts = batch.map(({ id }) => putOf(record(id, { dueAt: NOW + 1 })));
      return client.put(puts, NOW);
    });
    const stored = await t.storage.list({ limit: 200 }, NOW);
    same(
      stored.map(({ token, visibleAt, attempts }) => [token, visibleAt, attempts]),
      running.map(() => [null, NOW + 1, 0]),
    );
  },
};
