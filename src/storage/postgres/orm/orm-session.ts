import { PitstopValidationError } from '../../../core/errors.js';
import { sql, type Sql } from '../../sql/sql.js';
import { IDENTITY, type DatabaseIdentity, type Identity } from './database-identity.js';
import type { OrmTransaction } from './orms.js';
import { readAnswer, toTextStatement, type Answer } from './text-statement.js';

/** The error for a session whose transaction is not open. */
export class NoOpenTransaction extends PitstopValidationError {}

/** The id of the transaction in which each single-use object of an ORM was first seen. */
const firstTransactions = new WeakMap<object, string>();

const PROBE = sql`SELECT ${IDENTITY}, txid_current_if_assigned() IS NOT NULL AS had_id`;

/**
 * Runs a series of statements in one transaction of an ORM. Before the first, it makes sure that
 * the transaction is open, and is on Pitstop's database. None of its checks raises an error in the
 * server, because the connection of an ended transaction may be serving another one by now.
 */
export class OrmSession {
  private transaction?: Promise<string>;

  /** Without `ownDatabase`, the caller has already checked the database of this transaction. */
  constructor(
    private readonly orm: OrmTransaction,
    private readonly ownDatabase?: DatabaseIdentity,
  ) {}

  async run<Row>(statement: Sql): Promise<Row[]> {
    this.transaction ??= this.findTransaction();
    const expected = await this.transaction;
    const { transaction, rows } = await this.send<Row>(statement);
    if (transaction === expected) return rows;
    throw new NoOpenTransaction(
      `${this.orm.name} ended during this call, whose write may have been made outside it. Await ` +
        'each call before the transaction ends.',
    );
  }

  private async findTransaction(): Promise<string> {
    const { name, hidesEnd, singleUse } = this.orm;
    const { transaction, rows } = await this.send<Identity & { had_id: boolean }>(PROBE);
    const probed = rows[0]!;
    await this.ownDatabase?.refuseOther(probed, name);

    const first = singleUse && firstTransactions.get(singleUse);
    if (first !== undefined && first !== transaction) throw this.notOpen();
    // Outside a transaction, each statement begins with no id, and gets one of its own.
    const isInDoubt = hidesEnd && !probed.had_id;
    if (isInDoubt && (await this.send(PROBE)).transaction !== transaction) throw this.notOpen();
    if (singleUse) firstTransactions.set(singleUse, transaction);
    return transaction;
  }

  private async send<Row>(statement: Sql): Promise<Answer<Row>> {
    if (this.orm.hasEnded?.()) throw this.notOpen();
    return readAnswer(await this.orm.run(toTextStatement(statement)));
  }

  private notOpen(): NoOpenTransaction {
    return new NoOpenTransaction(
      `${this.orm.name} has ended, or has not begun. Await the call inside an open transaction, ` +
        'or pass `session: null` to write outside one.',
    );
  }
}
