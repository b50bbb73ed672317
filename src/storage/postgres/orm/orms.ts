// Recognizes the transaction objects of ORMs by their public members, so that no ORM is imported
// before it is given, and any copy of one works.
import { PitstopValidationError } from '../../../core/errors.js';
import { loadPeer } from '../../../core/load-peer.js';
import { runSqlOf } from './sql-session.js';
import { withPlaceholders, type TextStatement } from './text-statement.js';

/** How Pitstop uses one transaction object. */
export interface OrmTransaction {
  /** The subject of an error message. */
  name: string;
  run(statement: TextStatement): PromiseLike<unknown>;
  /** Whether the ORM says that the transaction is not open. Some ORMs throw in `run` instead. */
  hasEnded?(): boolean;
  /** Whether `run` may work outside a transaction, so that only the database can tell. */
  hidesEnd: boolean;
  /** The ORM's object, if that stands for one transaction only, and is not used for later ones. */
  singleUse?: object;
}

interface Prisma {
  $queryRawUnsafe(text: string, ...values: string[]): PromiseLike<unknown>;
  $connect?: unknown;
}

interface QueryRunner {
  query(text: string, values: string[]): Promise<unknown>;
  isTransactionActive: boolean;
}

interface Drizzle {
  execute(statement: unknown): PromiseLike<unknown>;
  rollback?: unknown;
}

interface DrizzleModule {
  sql: {
    raw(text: string): unknown;
    param(value: string): unknown;
    join(parts: unknown[]): unknown;
  };
}

interface Kysely {
  executeQuery(statement: unknown): Promise<unknown>;
  isTransaction: boolean;
  isCommitted?: boolean;
  isRolledBack?: boolean;
}

interface KyselyModule {
  CompiledQuery: { raw(text: string, values: string[]): unknown };
}

/** Returns `undefined` for an object of no known ORM, and throws for the root object of one. */
export function toOrmTransaction(session: object): OrmTransaction | undefined {
  const has = (...methods: string[]) =>
    methods.every((name) => typeof Reflect.get(session, name) === 'function');
  const run = runSqlOf(session);
  if (run) {
    return {
      name: 'The transaction of `sqlSession`',
      run: (statement) => run(withPlaceholders(statement), statement.values),
      hidesEnd: true,
    };
  }
  if (has('$queryRawUnsafe')) return fromPrisma(session as Prisma);
  if (has('executeQuery', 'selectFrom')) return fromKysely(session as Kysely);
  if (has('execute', 'select', 'transaction')) return fromDrizzle(session as Drizzle);
  if (has('query', 'startTransaction')) return fromTypeOrm(session as QueryRunner);
  if (!has('query', 'getRepository', 'transaction')) return undefined;

  // Neither a `DataSource` nor its own `EntityManager` has a query runner.
  const { queryRunner } = session as { queryRunner?: QueryRunner };
  if (queryRunner) return fromTypeOrm(queryRunner);
  throw rootRefusal('TypeORM', 'dataSource.transaction((manager) => …)');
}

function fromTypeOrm(runner: QueryRunner): OrmTransaction {
  return {
    name: 'The TypeORM transaction',
    run: (statement) => runner.query(withPlaceholders(statement), statement.values),
    // `isReleased` is not asked, because a lost connection sets it too, and that is only a failure.
    // TypeORM itself refuses the queries of a released runner.
    hasEnded: () => !runner.isTransactionActive,
    hidesEnd: false,
  };
}

function fromPrisma(client: Prisma): OrmTransaction {
  if (client.$connect) throw rootRefusal('Prisma', 'prisma.$transaction((tx) => …)');
  return {
    name: 'The Prisma transaction',
    run: (statement) => client.$queryRawUnsafe(withPlaceholders(statement), ...statement.values),
    hidesEnd: false,
  };
}

let drizzleModule: Promise<DrizzleModule> | undefined;

function fromDrizzle(tx: Drizzle): OrmTransaction {
  if (!tx.rollback) throw rootRefusal('Drizzle', 'db.transaction((tx) => …)');
  const run = async ({ fragments, values }: TextStatement) => {
    drizzleModule ??= loadPeer('drizzle-orm', 'A Drizzle transaction');
    const { sql } = await drizzleModule;
    const parts = fragments.flatMap((fragment, index) =>
      index === 0 ? [sql.raw(fragment)] : [sql.param(values[index - 1]!), sql.raw(fragment)],
    );
    return tx.execute(sql.join(parts));
  };
  return { name: 'The Drizzle transaction', run, hidesEnd: true, singleUse: tx };
}

let kyselyModule: Promise<KyselyModule> | undefined;

function fromKysely(trx: Kysely): OrmTransaction {
  if (!trx.isTransaction) throw rootRefusal('Kysely', 'db.transaction().execute((trx) => …)');
  const run = async (statement: TextStatement) => {
    kyselyModule ??= loadPeer('kysely', 'A Kysely transaction');
    const { CompiledQuery } = await kyselyModule;
    return trx.executeQuery(CompiledQuery.raw(withPlaceholders(statement), statement.values));
  };
  const hasEnded = () => trx.isCommitted === true || trx.isRolledBack === true;
  return { name: 'The Kysely transaction', run, hasEnded, hidesEnd: true, singleUse: trx };
}

function rootRefusal(orm: string, example: string): PitstopValidationError {
  return new PitstopValidationError(
    `Pitstop was given the root object of ${orm} and not a transaction, so its write would commit ` +
      `by itself. In \`session\` and in the option \`transactions\`, give the argument of ${example}.`,
  );
}
