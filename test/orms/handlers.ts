// A transactional handler writes through an ORM.
import { fork } from 'node:child_process';
import { on, once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { drizzle } from 'drizzle-orm/node-postgres';
import { build } from 'esbuild';
import { PostgresStorage } from '../../src/storage/postgres/postgres.storage.js';
import { stepsHandler } from '../features/support.js';
import {
  all,
  batchHandler,
  bootFake,
  closeApps,
  each,
  handler,
  HELD,
  holding,
  HOUR,
  next,
  outcomes,
  times,
} from '../support/app.js';
import { ORMS } from './clients.mjs';
import { rowsOf } from './rows.js';
import { newPlace, ORM_NAMES, ROLL_BACK, storedIds, useOrm } from './support.js';

const TRANSACTIONAL = { transactional: true };
const ENDED = { error: { message: expect.stringMatching("committed or rolled back Pitstop's") } };

describe.each(ORM_NAMES)('a handler in a transaction of %s', (name) => {
  const orm = useOrm(ORMS[name]);

  /** Its handler writes an effect, and then calls `handle`. */
  async function start(handle, options = {}, others = []) {
    const place = await newPlace();
    const work = async (message, context) => {
      await orm.execute(context.session, place.insert(context.id));
      return handle(message, context);
    };
    const providers = [handler('default', work, { ...TRANSACTIONAL, ...options }), ...others];
    const transactions = { run: orm.transaction };
    return { ...place, ...(await place.boot(providers, { transactions, keepHistory: '1h' })) };
  }

  it('is told to use a savepoint if it catches the error of a query', async () => {
    const { pitstop, events, effects } = await start(
      (_, { session }) => orm.execute(session, 'SELECT 1 / 0').catch(() => undefined),
      { retry: { attempts: 1 } },
    );
    const [[{ error }]] = await Promise.all([next(events, 'dead'), pitstop.store({}, {})]);
    expect([error.message, await effects()]).toEqual([expect.stringMatching('in a savepoint'), []]);
  });

  it('commits its writes and its stores once, with its ack, its history and its report', async () => {
    let ends;
    const parent = stepsHandler(async ({ children }) => {
      ends = await children('all', [{ message: {} }]);
    });
    const { pitstop, events, effects } = await start(
      async (_, { id, attempt, session }) => {
        await pitstop.store({}, { id: `after ${id.slice(0, 7)} ${attempt}`, in: '1h', session });
        if (attempt === 1) throw new Error('No luck');
        return 7n;
      },
      {},
      [parent],
    );
    await Promise.all([
      each(events, 'acked', ['a', 'parent']),
      pitstop.storeMany([{ message: { id: 'a' } }, { message: { id: 'parent' }, topic: 'flow' }]),
    ]);
    expect(ends).toEqual([{ outcome: 'acked', result: 7n }]);
    expect(await effects()).toEqual(['a', expect.stringMatching(/^pitstop:/)]);
    expect((await storedIds(pitstop)).filter((id) => id.startsWith('after'))).toEqual([
      'after a 2',
      'after pitstop 2',
    ]);
    const { items } = await pitstop.history({ id: 'a' });
    expect(items.map(({ outcome }) => outcome)).toEqual(['acked', 'nacked']);
  });

  it('commits nothing if its message is replaced meanwhile', async () => {
    const { pitstop, events, effects } = await start(async ({ isFirst }) => {
      if (isFirst) await pitstop.store({ id: 'a' }, {});
    });
    await Promise.all([next(events, 'acked'), pitstop.store({ id: 'a', isFirst: true }, {})]);
    expect(await effects()).toEqual(['a']);
  });

  it('is only nacked if it loses its connection, and its writes then happen once', async () => {
    const { pitstop, uri, table, events, effects } = await start(
      async (_, { attempt, session }) => {
        if (attempt > 1) return;
        const writers = `pg_locks WHERE relation = '${table}_effects'::regclass`;
        await rowsOf(uri, `SELECT pg_terminate_backend(pid, 10000) FROM ${writers}`);
        await orm.execute(session, 'SELECT 1').catch(() => undefined);
      },
    );
    const [nacked, dead] = [all(events, 'nacked'), next(events, 'dead')];
    await Promise.all([
      Promise.race([next(events, 'acked'), dead]),
      pitstop.store({ id: 'a' }, {}),
    ]);
    expect([nacked.length, await effects()]).toEqual([1, ['a']]);
  });

  it.each(['keeps', 'rolls back'])(
    'runs an occurrence once if it edits its schedule in a savepoint, which it %s',
    async (end) => {
      const edit = async (session) => {
        await pitstop.store({}, { id: 'a', every: '2h', start: first, session });
        if (end === 'rolls back') throw ROLL_BACK;
      };
      const { pitstop, events } = await start(async (_, { session }) => {
        await orm.savepoint(session, edit).catch((error) => expect(error).toBe(ROLL_BACK));
      });
      const first = pitstop.now();
      const acked = next(events, 'acked').then(() => pitstop.stop());
      await Promise.all([acked, pitstop.store({}, { id: 'a', every: '1h', start: first })]);
      expect((await pitstop.get('a')).dueAt - first).toBe(end === 'keeps' ? 2 * HOUR : HOUR);
      expect((await pitstop.history()).items).toHaveLength(1);
    },
  );

  it('cannot write after its timeout', async () => {
    const { uri, table, insert, effects } = await newPlace();
    const held = holding();
    const { pitstop, tester } = await bootFake({
      storage: new PostgresStorage({ uri, table }),
      options: { transactions: { run: orm.transaction }, timeout: '1m', retry: { attempts: 1 } },
      providers: [handler('default', held.handle, TRANSACTIONAL)],
    });
    await pitstop.store({}, {});
    await tester.advance(0, HELD);
    const { context, finish } = await held.call(0);
    await orm.execute(context.session, insert('in time'));
    expect(outcomes(await tester.advance('1m', HELD))).toEqual(['dead']);
    await expect(orm.execute(context.session, insert('late'))).rejects.toThrow();
    finish();
    expect(await effects()).toEqual([]);
  });

  it('is dead if it commits the transaction itself', async () => {
    const { pitstop, events, effects } = await start((_, { session }) =>
      orm.execute(session, 'COMMIT'),
    );
    const [dead] = await Promise.all([next(events, 'dead'), pitstop.store({ id: 'a' }, {})]);
    expect(dead).toMatchObject([ENDED]);
    expect(await effects()).toEqual(['a']);
    expect((await pitstop.history()).items).toMatchObject([{ outcome: 'dead' }]);
  });
});

describe("a handler that ends Pitstop's own transaction is dead, and does not run again", () => {
  const fail = () => Promise.reject(new Error('No luck'));
  const inDrizzle = (session, text) => drizzle(session).transaction((tx) => tx.execute(text));

  it.each([
    ['by a transaction of Drizzle', inDrizzle, ['a']],
    ['and then throws', (session, text) => inDrizzle(session, text).then(fail), ['a']],
    ['and begins another', (session, text) => session.query(`${text}; COMMIT; BEGIN`), ['a']],
    ['by a rollback', (session, text) => session.query(`${text}; ROLLBACK`), []],
  ])('%s', async (_, end, expected) => {
    const { boot, insert, effects } = await newPlace();
    const { pitstop, events } = await boot([
      handler('default', (_, { id, session }) => end(session, insert(id)), TRANSACTIONAL),
    ]);
    const [dead] = await Promise.all([next(events, 'dead'), pitstop.store({ id: 'a' }, {})]);
    expect(dead).toMatchObject([{ attempt: 1, ...ENDED }]);
    expect(await effects()).toEqual(expected);
  });

  it('even if `context.restore` throws afterwards', async () => {
    const commit = (_, { session }) => session.query('COMMIT');
    const context = { restore: (_, next) => next().then(fail) };
    const { boot } = await newPlace();
    const { pitstop, events } = await boot([handler('default', commit, TRANSACTIONAL)], {
      context,
    });
    const [dead] = await Promise.all([next(events, 'dead'), pitstop.store({}, {})]);
    expect(dead).toMatchObject([{ attempt: 1, ...ENDED }]);
  });

  it('with every message of its batch', async () => {
    const commit = ([{ context }]) => context.session.query('COMMIT');
    const options = { ...TRANSACTIONAL, size: 2, wait: '1h' };
    const { pitstop, events } = await (
      await newPlace()
    ).boot([batchHandler('default', commit, options)]);
    const dead = next(events, 'dead', 2);
    await pitstop.storeMany([{ message: {} }, { message: {} }]);
    expect(await dead).toMatchObject([ENDED, ENDED]);
  });
});

describe('a wrong `transactions.run` nacks, and says why', () => {
  const orm = useOrm(ORMS.Kysely);

  it.each([
    ['ended without calling `work`', async () => {}],
    ['gave `work` no transaction', (work) => orm.transaction(() => work())],
    ['root object of Kysely', (work) => work(orm.root)],
  ])('%s', async (problem, run) => {
    const calls = [];
    const providers = [handler('default', () => calls.push(1), TRANSACTIONAL)];
    const { pitstop, events } = await (await newPlace()).boot(providers, { transactions: { run } });
    const [[{ error }]] = await Promise.all([next(events, 'nacked'), pitstop.store({}, {})]);
    expect(error.message).toMatch(problem);
    expect(calls).toEqual([]);
  });
});

it('the writes through each ORM happen exactly once, though their process is killed', async () => {
  const ids = times(40, (n) => `m${n}`);
  const homes = [];
  for (const name of ORM_NAMES) {
    const place = await newPlace();
    const orm = await ORMS[name](place.uri);
    const write = (_, { id, session }) => orm.execute(session, place.insert(id));
    const app = await place.boot([handler('default', write, TRANSACTIONAL)], {
      transactions: { run: orm.transaction },
      concurrency: 4,
      autoStart: false,
    });
    await app.pitstop.storeMany(ids.map((id) => ({ message: { id } })));
    homes.push({ name, orm, ...place, ...app });
  }

  const folder = mkdtempSync(fileURLToPath(new URL('../../node_modules/.orms-', import.meta.url)));
  const outfile = join(folder, 'worker.mjs');
  const entryPoints = [fileURLToPath(new URL('killed-worker.ts', import.meta.url))];
  await build({
    entryPoints,
    outfile,
    bundle: true,
    format: 'esm',
    packages: 'external',
    platform: 'node',
  });
  const tables = Object.fromEntries(homes.map(({ name, table }) => [name, table]));
  const worker = fork(outfile, [JSON.stringify([homes[0].uri, tables])], { execArgv: [] });
  try {
    const busy = new Set();
    for await (const [name] of on(worker, 'message', { close: ['exit'] })) {
      if (busy.add(name).size === homes.length) break;
    }
    expect(busy.size).toBe(homes.length);
    worker.kill('SIGKILL');
    await once(worker, 'exit');

    const finish = async ({ pitstop, events, effects }) => {
      const started = all(events, 'started');
      await pitstop.start();
      // A last commit of the killed process may land at any time, so the store is asked.
      for (let acked = next(events, 'acked'); (await storedIds(pitstop)).length > 0;) {
        await acked;
        acked = next(events, 'acked');
      }
      expect(started.find(({ id }) => id === 'm0').attempt).toBeGreaterThan(1);
      expect(await effects()).toEqual(ids.toSorted());
    };
    await Promise.all(homes.map(finish));
  } finally {
    worker.kill('SIGKILL');
    rmSync(folder, { recursive: true });
    await closeApps();
    await Promise.all(homes.map(({ orm }) => orm.close()));
  }
});
