import type { Amendment } from '../extension.js';
import { amendStatement, type AmendOutcome } from './amend.js';
import type { Scope } from './database-access.js';
import type { Database } from './database.js';

/**
 * Implements `amend`. Its statement names the journal table only once a journal has needed that
 * table, because a statement fails if it names a table that is missing or closed to the role.
 */
export class Amender {
  private writesParts = false;

  async amend(
    database: Database,
    amendments: readonly Amendment[],
    scope: Scope,
  ): Promise<boolean[]> {
    let outcome = await this.send(database, amendments, this.writesParts, scope);
    if (outcome.needs_table) {
      outcome = await this.send(database, amendments, true, scope);
      this.writesParts = true;
    }
    if (outcome.leaves_long) database.journal.startBuild();
    const changed = new Set(outcome.ids);
    return amendments.map(({ id }) => changed.has(id));
  }

  /** Stops naming the journal table, until a journal needs it again. */
  forget(): void {
    this.writesParts = false;
  }

  private async send(
    database: Database,
    amendments: readonly Amendment[],
    writesParts: boolean,
    scope: Scope,
  ): Promise<AmendOutcome> {
    const statement = amendStatement(database, amendments, writesParts, scope.deadline);
    try {
      const [outcome] = await database.query<AmendOutcome>(statement, scope);
      return outcome!;
    } catch (error) {
      // The table may have been dropped, and that must not fail the writes of short journals too.
      this.forget();
      throw error;
    }
  }
}
