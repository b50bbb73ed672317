import { jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import pg from 'pg';
import { Format } from '../../../src/storage/formats.js';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { ack, idsOf, NOW, putOf, record } from '../../../src/testing/conformance/records.js';
import { same } from '../../../src/testing/conformance/same.js';
import { postgresTable } from '../../support/backends.js';
import { claimAll, closeAfterEach } from '../helpers.js';
import {
  amendmentOf,
  append,
  appendUntilPart,
  step,
  storeLong,
  storeWithPart,
} from '../sql/long-journals.js';

const { opened, later, poolOf } = closeAfterEach();

let uri: string;
let table: string;
let admin: pg.Pool;
let storage: PostgresStorage;
beforeEach(async () => {
  ({ uri, table } = await postgresTable());
  admin = poolOf({ connectionString: uri });
  storage = await opened(new PostgresStorage({ uri, table }));
});

const count = async (from: string) => (await admin.query(`SELECT FROM ${from}`)).rowCount;

async function begin() {
  const client = await admin.connect();
  later(() => client.release(true));
  await client.query('BEGIN');
  return client;
}

/** Opens a client with a new role, which may only read and write the tables that exist at boot. */
async function openAsGuest() {
  const role = `"${table} ""guest"""`;
  await admin.query(`
    CREATE ROLE ${role} LOGIN PASSWORD 'guest';
    GRANT SELECT, INSERT, UPDATE, DELETE ON ${table}, ${table}_meta TO ${role}`);
  const guest = Object.assign(new URL(uri), { username: `${table} "guest"`, password: 'guest' });
  return opened(new PostgresStorage({ uri: guest.href, table }));
}

/** Opens a client that awaits `action` just before it first reads parts. */
function openInterrupted(action: () => Promise<unknown>) {
  const actions = [action];
  class Client extends pg.Client {
    query(...args: any[]): any {
      const send = () => (super.query as any)(...args);
      const next = / AS parts\s+FROM/.test(args[0].text) && actions.pop();
      return next ? next().then(send) : send();
    }
  }
  return opened(new PostgresStorage({ pool: poolOf({ connectionString: uri, Client }), table }));
}

describe('a claim of long journals', () => {
  it('leaves out a message that is removed or replaced before its parts are read', async () => {
    const kept = await storeWithPart(storage, 'kept');
    await storeWithPart(storage, 'removed');
    await storeWithPart(storage, 'replaced');
    const successor = record('replaced');
    const claimer = await openInterrupted(async () => {
      await storage.remove(['removed']);
      await storage.put([putOf(successor)], NOW);
    });
    const claimed = await claimAll(claimer);
    expect(idsOf(claimed)).toEqual(['kept']);
    same(claimed[0].journal, kept.journal);
    same(await storage.get('replaced'), successor);
  });

  it('returns the summary that belongs to the parts that it has read', async () => {
    const a = await storeWithPart(storage, 'a');
    const summary = { revision: 'notified' };
    const claimer = await openInterrupted(async () => {
      const leased = await storage.get('a');
      const set = { format: leased.format, summary };
      await storage.amend([{ ...amendmentOf(leased, [step('notice')]), set }]);
    });
    const [claimed] = await claimAll(claimer);
    same([claimed.summary, claimed.journal], [summary, [...a.journal, step('notice')]]);
  });

  it('is undone if the parts cannot be read', async () => {
    const a = await storeWithPart(storage, 'a');
    const claimer = await openInterrupted(() => Promise.reject(new Error('Connection lost')));
    await expect(claimAll(claimer)).rejects.toThrow('Connection lost');
    const [claimed] = await claimAll(claimer);
    same([claimed.attempts, claimed.journal], [1, a.journal]);
  });
});

describe('a session', () => {
  it('reads a long journal both before and after the journal table is created', async () => {
    const reader = await opened(new PostgresStorage({ uri, table }));
    const a = record('a', { format: Format.extended, journal: [step('long', 40_000)] });
    await storage.put([putOf(a)], NOW);
    const session = await begin();
    same(await reader.get('a', undefined, session), a);
    await appendUntilPart(storage, a);
    same((await reader.get('a', undefined, session)).journal, a.journal);
  });

  it('reads the parts that it has written, and rolls them back', async () => {
    const writer = await opened(new PostgresStorage({ uri, table }));
    const a = await storeWithPart(storage, 'a');
    const session = await begin();
    expect(await writer.amend([amendmentOf(a, [step('own')])], session)).toEqual([true]);
    same((await writer.get('a', undefined, session)).journal, [...a.journal, step('own')]);
    await session.query('ROLLBACK');
    same((await writer.get('a')).journal, a.journal);
  });

  it('that has written to the messages delays the journal table, but no append', async () => {
    const session = await begin();
    await storage.put([putOf(record('other'))], NOW, session);
    const a = await storeLong(storage, 'a');
    const waiters = `pg_locks WHERE relation = '${table}'::regclass AND NOT granted`;
    // The wait for the lock is short, so a slow machine may see only that it has failed.
    const failures = jest.spyOn((storage as any).database.journal, 'warnOnce').mock.calls;
    while ((await count(waiters)) === 0 && failures.length === 0);
    await append(storage, a, step('meanwhile'));
    same(await storage.get('a'), a);

    await session.query('COMMIT');
    // The clock skips the pause before the next try.
    const now = performance.now.bind(performance);
    const clock = jest.spyOn(performance, 'now').mockImplementation(() => now() + 1_000);
    later(() => clock.mockRestore());
    await appendUntilPart(storage, a);
    same((await storage.get('a')).journal, a.journal);
  });
});

describe('the journal table', () => {
  it('can be used by the other roles of the messages table, but not by visitors', async () => {
    const guest = await openAsGuest();
    await admin.query(`CREATE ROLE anon; GRANT SELECT ON ${table} TO anon`);
    later(() => admin.query('DROP OWNED BY anon; DROP ROLE anon'));
    const a = await storeWithPart(storage, 'a');

    await append(guest, a, step('guest'));
    const claimed = await claimAll(guest);
    same(claimed[0].journal, a.journal);
    expect(await guest.settle(claimed.map(ack))).toEqual([true]);
    expect(await count(`${table}_journal`)).toBe(0);
    await expect(admin.query(`SET LOCAL ROLE anon; SELECT FROM ${table}_journal`)).rejects.toThrow(
      /permission denied/,
    );
  });

  it('is not needed by a role that may not create it, which is told what to run', async () => {
    const warn = jest.spyOn(Logger.prototype, 'warn');
    later(() => warn.mockRestore());
    const warning = new Promise<string>((resolve) => warn.mockImplementation(resolve));
    const guest = await openAsGuest();
    const a = await storeLong(guest, 'a');
    const [, statements] = /run: (.*)$/.exec(await warning);
    await append(guest, a, step('in the column'));
    same(await guest.get('a'), a);

    await admin.query(statements);
    await append(guest, a, step('in a part'));
    same(await guest.get('a'), { ...a, format: Format.extendedJournal });
    await guest.remove(['a']);
    expect(await count(`${table}_journal`)).toBe(0);
    expect(warn).toHaveBeenCalledTimes(1);
  });

  it.each([
    ['alone', ''],
    ['with it', ', $_journal'],
  ])('is set up again after the messages table was dropped %s', async (_, more) => {
    await storeWithPart(storage, 'a');
    await admin.query(`DROP TABLE ${table}${more.replace('$', table)}`);
    expect(await storage.repair()).toBe(true);

    const b = await storeWithPart(storage, 'b');
    while ((await count(`pg_trigger WHERE tgrelid = '${table}'::regclass`)) === 0);
    await storage.remove(['b']);
    expect(await count(`${table}_journal WHERE version = '${b.version}'`)).toBe(0);
  });
});
