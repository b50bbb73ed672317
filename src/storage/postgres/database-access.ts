import type { Client } from 'pg';
import type { Deadline } from '../../core/deadline.js';
import type { Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import type { Session } from './query.js';

/** How a statement runs: in a caller's session, or else on the pool and under a deadline. */
export interface Scope {
  session?: Session;
  deadline?: Deadline;
}

/**
 * The part of `Database` that its own helpers need. They depend on this interface, because
 * importing the class would make an import cycle.
 */
export interface DatabaseAccess {
  readonly tables: Tables;
  /** Aborts when Pitstop closes the storage. */
  readonly closed: AbortSignal;
  /** Runs one statement, and returns its rows. */
  query<T>(statement: Sql, scope?: Scope): Promise<T[]>;
  /** Creates a client outside the pool. The caller passes it to `connectClient`, and ends it. */
  createClient(): Client;
  /** Connects a client from `createClient`, and gives it the set-up of the pool's connections. */
  connectClient(client: Client): Promise<void>;
}
