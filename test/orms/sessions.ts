// A call's `session` is the transaction of an ORM.
import { setImmediate } from 'node:timers/promises';
import postgres from 'postgres';
import { PitstopValidationError, sqlSession } from '../../src/index.js';
import { stepsHandler } from '../features/support.js';
import { boot, deferred, each, handler, next } from '../support/app.js';
import { startPostgres } from '../support/postgres.js';
import { ORMS } from './clients.mjs';
import { rowsOf } from './rows.js';
import { newDatabase, newPlace, ROLL_BACK, storedIds, useOrm } from './support.js';

const PAYLOAD = {
  bytes: Buffer.from([0, 34, 39, 92, 255]),
  big: 2n ** 62n + 1n,
  text: 'a\0b',
  at: new Date(1),
};
/** An ORM might take the first for a date, and the second breaks naive quoting. */
const ODD_IDS = ['2027-01-01T00:00:00.000Z', `NULL,{"a"}\\ ' $1 ? é`];

/** postgres.js with no ORM, through `sqlSession`. */
async function withSqlSession(uri) {
  const sql = postgres(uri);
  const wrap = (tx) =>
    Object.assign(
      sqlSession((text, values) => tx.unsafe(text, values)),
      { tx },
    );
  return {
    root: wrap(sql),
    transaction: (work) => sql.begin((tx) => work(wrap(tx))),
    savepoint: ({ tx }, work) => tx.savepoint((inner) => work(wrap(inner))),
    execute: async ({ tx }, text) => await tx.unsafe(text),
    close: () => sql.end(),
  };
}

/** Boots an app with messages for each call to change. `callAll` makes every kind of call. */
async function start() {
  const delivered = new Map();
  const place = await newPlace();
  const app = await place.boot([
    handler('default', (message, { id }) => void delivered.set(id, message)),
    stepsHandler(async ({ id, waitFor }) => {
      delivered.set(id, (await waitFor('go', { timeout: '1h' })).value);
    }),
  ]);
  const { pitstop, events } = app;
  const waiting = next(events, 'snoozed', 2);
  await pitstop.storeMany([
    ...['removed', 'replaced', 'kept'].map((id) => ({ id, message: {}, in: '1h' })),
    ...['notified', 'cancelled'].map((id) => ({ id, message: {}, topic: 'flow' })),
    ...['refreshed', 'ended'].map((id) => ({ id, message: {}, cron: '0 0 1 1 *' })),
  ]);
  await waiting;

  const message = PAYLOAD;
  const past = { every: '1h', start: '2020-01-01T00:00Z', end: '2020-01-02T00:00Z' };
  const callsIn = (session) => [
    pitstop.store(message, { id: 'plain', session }),
    pitstop.store(message, { id: 'replaced', headers: { tenant: 'a' }, session }),
    pitstop.store(message, { id: 'kept', ifExists: 'keep', session }),
    pitstop.store(message, { id: 'refreshed', cron: '0 0 1 1 *', session }),
    pitstop.store(message, { id: 'ended', ...past, session }),
    pitstop.storeMany(
      [
        ...ODD_IDS.map((id) => ({ message, id, key: id })),
        { message, id: 'scheduled', every: '1h', start: pitstop.now(), limit: 1 },
        { message, id: 'once', oncePer: '1h' },
        { message: {}, id: 'once', oncePer: '1h' },
      ],
      { session },
    ),
    pitstop.remove('removed', { session }),
    pitstop.notify('notified', 'go', message, { session }),
    pitstop.cancel('cancelled', { session }),
  ];
  const callAll = (session) => Promise.all(callsIn(session));
  const snapshot = async () => Promise.all((await storedIds(pitstop)).map((id) => pitstop.get(id)));
  return { ...app, place, delivered, callsIn, callAll, snapshot };
}

describe.each(Object.entries({ ...ORMS, sqlSession: withSqlSession }))('%s', (name, open) => {
  const orm = useOrm(open);

  it('leaves nothing of any call after a rollback, also to a savepoint, and delivers after a commit', async () => {
    const { pitstop, events, delivered, callAll, snapshot } = await start();
    const before = await snapshot();
    const callAndFail = (tx) => callAll(tx).then(() => Promise.reject(ROLL_BACK));

    await expect(orm.transaction(callAndFail)).rejects.toBe(ROLL_BACK);
    await orm.transaction((tx) => expect(orm.savepoint(tx, callAndFail)).rejects.toBe(ROLL_BACK));
    expect(await snapshot()).toEqual(before);

    const ids = ['plain', 'replaced', ...ODD_IDS, 'scheduled', 'once', 'notified'];
    const ended = Promise.all([each(events, 'acked', ids), next(events, 'cancelled')]);
    const results = await orm.transaction(callAll);
    await ended;
    expect(results.slice(2)).toMatchObject([
      { kept: true },
      { kept: false },
      { dueAt: null },
      [{}, {}, {}, { kept: false }, { kept: true }],
      true,
      true,
      true,
    ]);
    expect(delivered).toEqual(new Map(ids.map((id) => [id, PAYLOAD])));
    expect((await snapshot()).map(({ id, message }) => [id, message])).toEqual([
      ['kept', {}],
      ['refreshed', PAYLOAD],
    ]);
    expect(await pitstop.store({}, { id: 'once', oncePer: '1h' })).toMatchObject({ kept: true });
  });

  it('leaves nothing of the calls that are under way when other work causes a rollback', async () => {
    const { pitstop, callsIn, snapshot } = await start();
    await orm.transaction((session) => pitstop.remove('none', { session }));
    const before = await snapshot();
    let calls;
    const failBeside = (makeCalls, queries) => async (tx) => {
      calls = Promise.allSettled(makeCalls(tx));
      await setImmediate();
      for (let count = 0; count < queries; count++) await orm.execute(tx, 'SELECT 1');
      throw ROLL_BACK;
    };
    const onlyCalls = [
      (session) => [pitstop.store({}, { session })],
      (session) => [pitstop.store(PAYLOAD, { id: 'replaced', session })],
      (session) => [pitstop.remove('removed', { session })],
    ];
    // Each number of queries lets the rollback fall between two other statements of the calls.
    for (const queries of [0, 1, 2]) {
      for (const makeCalls of [callsIn, ...onlyCalls]) {
        await expect(orm.transaction(failBeside(makeCalls, queries))).rejects.toBe(ROLL_BACK);
        await calls;
      }
      for (const makeCalls of onlyCalls) {
        await orm.transaction(async (tx) => {
          await expect(orm.savepoint(tx, failBeside(makeCalls, queries))).rejects.toBe(ROLL_BACK);
          await calls;
          await orm.execute(tx, 'SELECT 1');
        });
      }
      expect(await snapshot()).toEqual(before);
    }
  });

  it('passes on a single id and key as the text that they are', async () => {
    const { pitstop } = await (await newPlace()).boot();
    await orm.transaction(async (session) => {
      for (const id of ODD_IDS) await pitstop.store({}, { id, key: id, session });
    });
    for (const id of ODD_IDS) expect(await pitstop.get(id)).toMatchObject({ id, key: id });
    await orm.transaction(async (session) => {
      for (const id of ODD_IDS) expect(await pitstop.cancel(id, { session })).toBe(true);
    });
    expect(await storedIds(pitstop)).toEqual([]);
  });

  it('refuses the root object, and a transaction that has ended', async () => {
    const { pitstop } = await (await newPlace()).boot();
    await pitstop.store({ id: 'a' }, {});
    const callsIn = (session) => [
      () => pitstop.store({ id: 'b' }, { session }),
      () => pitstop.storeMany([{ message: { id: 'c' } }], { session }),
      () => pitstop.remove('a', { session }),
      () => pitstop.cancel('a', { session }),
      () => pitstop.notify('a', 'go', 1, { session }),
    ];
    for (const call of callsIn(orm.root)) {
      await expect(call()).rejects.toThrow(PitstopValidationError);
      await expect(call()).rejects.toThrow(name === 'sqlSession' ? 'has not begun' : 'root object');
    }
    let ended;
    await orm.transaction(async (tx) => void (ended = tx));
    for (const call of callsIn(ended)) {
      // Drizzle wraps the refusal of postgres.js.
      const refusal = await call().then(String, (error) => `${error} ${error.cause}`);
      expect(refusal).toMatch(/has ended|already (closed|committed)/);
    }
    expect(await storedIds(pitstop)).toEqual(['a']);
    expect((await pitstop.get('a')).timeline).toEqual([]);
  });

  it('says so if the transaction is on another database', async () => {
    const { options } = await newPlace();
    // The transaction's own database has a table of the same name.
    const { pitstop: neighbour } = await boot({ options });
    const { pitstop } = await boot({ options: { ...options, uri: await otherDatabase() } });
    await expect(orm.transaction((session) => pitstop.store({}, { session }))).rejects.toThrow(
      /on another database than Pitstop's: on "postgres", and not on "db_/,
    );
    expect(await storedIds(neighbour)).toEqual([]);
  });
});

let other: Promise<string>;
const otherDatabase = () => (other ??= newDatabase());

describe('TypeORM', () => {
  const orm = useOrm(ORMS.TypeORM);

  it("takes a `QueryRunner` in each of its transactions, and refuses the root's manager", async () => {
    const { pitstop } = await (await newPlace()).boot();
    const session = orm.root.createQueryRunner();
    await expect(pitstop.store({}, { session })).rejects.toThrow('has not begun');
    for (const id of ['rollback', 'commit']) {
      await session.startTransaction();
      await pitstop.store({ id }, { session });
      await session[`${id}Transaction`]();
    }
    await session.release();
    await expect(pitstop.store({}, { session: orm.root.manager })).rejects.toThrow('root object');
    expect(await storedIds(pitstop)).toEqual(['commit']);
  });

  it('is refused for a database of the same name on another server', async () => {
    const server = await startPostgres();
    const { pitstop, close } = await boot({ options: { type: 'postgres', uri: server.uri } });
    const storing = orm.transaction((session) => pitstop.store({}, { session }));
    const error = await storing.catch((thrown) => thrown);
    await close().finally(() => server.dispose());
    expect(error.message).toMatch('on "postgres" of another server');
  });
});

describe('Prisma', () => {
  const orm = useOrm(ORMS.Prisma);

  it('takes the transaction of an extended client, and refuses that client', async () => {
    const { pitstop } = await (await newPlace()).boot();
    const extended = orm.root.$extends({});
    await extended.$transaction((session) => pitstop.store({ id: 'a' }, { session }));
    await expect(pitstop.store({}, { session: extended })).rejects.toThrow('root object');
    expect(await storedIds(pitstop)).toEqual(['a']);
  });
});

describe('Kysely', () => {
  const orm = useOrm(ORMS.Kysely);

  it('notifies a message whose long journal is in several parts', async () => {
    const place = await newPlace();
    const values = [];
    const flow = stepsHandler(async ({ waitFor }) => {
      for (const name of ['last', 'long', 'part']) {
        values.push((await waitFor(name, { timeout: '1h' })).value.length);
      }
    });
    const { pitstop, events } = await place.boot([flow]);
    await Promise.all([next(events, 'snoozed'), pitstop.store({ id: 'a' }, { topic: 'flow' })]);
    await pitstop.notify('a', 'long', Buffer.alloc(40_000));
    const parts = () => rowsOf(place.uri, `SELECT FROM ${place.table}_journal`).catch(() => null);
    while (!(await parts()));
    const acked = next(events, 'acked');
    await orm.transaction(async (session) => {
      await pitstop.notify('a', 'part', 'ab', { session, id: 'once' });
      await pitstop.notify('a', 'part', 'again', { session, id: 'once' });
    });
    expect(await parts()).toHaveLength(1);
    await orm.transaction((session) => pitstop.notify('a', 'last', 'a', { session }));
    await acked;
    expect(values).toEqual([1, 40_000, 2]);
  });

  it('takes a controlled transaction and its savepoints, until its end', async () => {
    const { pitstop } = await (await newPlace()).boot();
    const session = await orm.root.startTransaction().execute();
    await pitstop.store({ id: 'a' }, { session });
    const inner = await session.savepoint('inner').execute();
    await pitstop.store({ id: 'b' }, { session: inner });
    await inner.rollbackToSavepoint('inner').execute();
    await session.commit().execute();
    await expect(pitstop.store({}, { session })).rejects.toThrow('has ended');
    expect(await storedIds(pitstop)).toEqual(['a']);
  });
});

describe('Drizzle, which hides the end of a transaction', () => {
  // The pool has one idle connection at a time, so each transaction gets that of the one before.
  const orm = useOrm(ORMS['Drizzle on pg']);

  it('is refused once its connection serves another transaction, which is unharmed', async () => {
    const { pitstop } = await (await newPlace()).boot();
    let ended;
    await orm.transaction((session) => pitstop.store({ id: 'a' }, { session: (ended = session) }));
    await orm.transaction(async (session) => {
      await expect(pitstop.store({ id: 'b' }, { session: ended })).rejects.toThrow('has ended');
      await pitstop.store({ id: 'c' }, { session });
    });
    expect(await storedIds(pitstop)).toEqual(['a', 'c']);
  });

  it('rejects a call during which the transaction ends', async () => {
    const { pitstop } = await (await newPlace()).boot();
    const [reached, ended] = [deferred(), deferred()];
    let storing;
    await orm.transaction((tx) => {
      const execute = tx.execute.bind(tx);
      tx.execute = async (statement) => {
        if (JSON.stringify(statement).includes('INSERT')) await (reached.resolve(), ended.promise);
        return execute(statement);
      };
      storing = pitstop.store({}, { session: tx });
      return reached.promise;
    });
    ended.resolve();
    await expect(storing).rejects.toThrow('ended during this call');
    expect(await storedIds(pitstop)).toEqual([]);
  });
});

it('`sqlSession` needs a function that gives rows', async () => {
  const { pitstop } = await (await newPlace()).boot();
  expect(() => sqlSession(undefined)).toThrow('must be a function');
  const session = sqlSession(async () => undefined);
  await expect(pitstop.store({}, { session })).rejects.toThrow('must resolve to a list of rows');
});
