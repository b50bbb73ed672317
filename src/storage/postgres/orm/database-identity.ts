import { PitstopValidationError } from '../../../core/errors.js';
import { show } from '../../../core/message/show.js';
import { sql, type Sql } from '../../sql/sql.js';

export interface Identity {
  database: string;
  /** When the server started, in microseconds. Any role may read it, and it tells servers apart. */
  server: number;
}

/** The columns of an `Identity`. */
export const IDENTITY = sql`current_database()::text AS database,
  (extract(epoch FROM pg_postmaster_start_time()) * 1000000)::bigint AS server`;

/**
 * Tells whether a transaction is on Pitstop's own database. Another database may have a table of
 * the same name, where a write would succeed and never be delivered.
 */
export class DatabaseIdentity {
  private known?: Identity;
  private reading?: Promise<Identity>;

  constructor(private readonly queryOwn: (statement: Sql) => Promise<Identity[]>) {}

  /** `subject` names the transaction in the error. */
  async refuseOther(found: Identity, subject: string): Promise<void> {
    const matches = (own: Identity) =>
      own.database === found.database && own.server === found.server;
    if (this.known && matches(this.known)) return;
    // The known identity is out of date after a restart or a failover.
    this.reading ??= this.read();
    const own = await this.reading;
    if (matches(own)) return;
    const where = own.server === found.server ? '' : ' of another server';
    throw new PitstopValidationError(
      `${subject} is on another database than Pitstop's: on ${show(found.database)}${where}, and ` +
        `not on ${show(own.database)}. Give both the same database, or pass \`session: null\`.`,
    );
  }

  private async read(): Promise<Identity> {
    try {
      const [own] = await this.queryOwn(sql`SELECT ${IDENTITY}`);
      this.known = own;
      return own!;
    } finally {
      this.reading = undefined;
    }
  }
}
