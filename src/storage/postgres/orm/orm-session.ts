import { PitstopValidationError } from '../../../core/errors.js';
import { raw, sql, type Sql } from '../../sql/sql.js';
import { IDENTITY, type DatabaseIdentity, type Identity } from './database-identity.js';
import type { OrmTransaction } from './orms.js';
import { readAnswer, toTextStatement, type Answer } from './text-statement.js';

/** The error for a session whose transaction is not open. */
export class NoOpenTransaction extends PitstopValidationError {}

/** The id of the transaction in which each single-use object of an ORM was first seen. */
const firstTransactions = new WeakMap<object, string>();

/**
 * Counts the calls that have begun in a transaction. The setting is local, so a rollback to a
 * savepoint lowers it again, by which a call that began inside that savepoint learns of its end.
 */
const CALLS = "coalesce(nullif(current_setting('pitstop.calls', true), ''), '0')::bigint";

const PROBE = sql`SELECT ${IDENTITY}, txid_current_if_assigned() IS NOT NULL AS had_id,
  set_config('pitstop.calls', (${raw(CALLS)} + 1)::text, true)::bigint AS call`;

interface Probed extends Identity {
  had_id: boolean;
  call: number;
}

/** Where the statements of one session must run. */
interface Origin {
  transaction: string;
  /** A condition that holds until that transaction ends, or its savepoint is rolled back. */
  isStillOpen: string;
}

/**
 * Runs a series of statements in one transaction of an ORM. Before the first, it makes sure that
 * the transaction is open, and is on Pitstop's database. The app may still roll back between two
 * statements, as when another promise of a `Promise.all` rejects, so each write checks again.
 *
 * None of these checks raises an error in the server. That would abort the outer transaction, or
 * another one that the connection is serving by now.
 */
export class OrmSession {
  private origin?: Promise<Origin>;

  /** Without `ownDatabase`, the caller has already checked the database of this transaction. */
  constructor(
    private readonly orm: OrmTransaction,
    private readonly ownDatabase?: DatabaseIdentity,
  ) {}

  async run<Row>(statement: Sql): Promise<Row[]> {
    this.origin ??= this.findOrigin();
    const origin = await this.origin;
    const { transaction, rows } = await this.send<Row>(statement, origin.isStillOpen);
    if (transaction === origin.transaction) return rows;
    throw new NoOpenTransaction(
      `${this.orm.name} ended during this call, which has written nothing outside it. Await each ` +
        'call before the transaction ends.',
    );
  }

  private async findOrigin(): Promise<Origin> {
    const { name, hidesEnd, singleUse } = this.orm;
    const { transaction, rows } = await this.send<Probed>(PROBE);
    const probed = rows[0]!;
    await this.ownDatabase?.refuseOther(probed, name);

    const first = singleUse && firstTransactions.get(singleUse);
    if (first !== undefined && first !== transaction) throw this.notOpen();
    // Outside a transaction, each statement begins with no id, and gets one of its own.
    if (hidesEnd && !probed.had_id) {
      const next = await this.send(sql`SELECT 1`);
      if (next.transaction !== transaction) throw this.notOpen();
    }
    if (singleUse) firstTransactions.set(singleUse, transaction);
    const isStillOpen = `txid_current() = ${transaction} AND ${CALLS} >= ${Number(probed.call)}`;
    return { transaction, isStillOpen };
  }

  private async send<Row>(statement: Sql, mayWrite?: string): Promise<Answer<Row>> {
    if (this.orm.hasEnded?.()) throw this.notOpen();
    return readAnswer(await this.orm.run(toTextStatement(statement, mayWrite)));
  }

  private notOpen(): NoOpenTransaction {
    return new NoOpenTransaction(
      `${this.orm.name} has ended, or has not begun. Await the call inside an open transaction, ` +
        'or pass `session: null` to write outside one.',
    );
  }
}
