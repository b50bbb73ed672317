import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { join, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import type { DatabaseAccess } from './database-access.js';
import { journalTableExists } from './journal-layout.js';

const READ_AND_WRITE = ['SELECT', 'INSERT', 'UPDATE', 'DELETE'] as const;
type Privilege = (typeof READ_AND_WRITE)[number];

/** The privileges that the role needs on one table, if `exists` holds. */
interface Need {
  table: Sql;
  privileges: readonly Privilege[];
  exists?: Sql;
}

/** The privileges that the role lacks on one table. */
interface Lack {
  name: string;
  privileges: Privilege[];
  role: string;
}

/** Implements `checkRights`. A table that does not exist yet is not checked. */
export async function checkRights(
  database: DatabaseAccess,
  keepsHistory: boolean,
  deadline?: Deadline,
): Promise<void> {
  const lacks = await findLacks(database, needsOfDelivery(database.tables, keepsHistory), deadline);
  // An ack only inserts into the history, so a role that may not read or sweep it can deliver.
  const history = nameOf(database.tables.history);
  const stopsDelivery = ({ name, privileges }: Lack) =>
    name !== history || privileges.includes('INSERT');
  if (lacks.some(stopsDelivery)) throw grantError('deliver messages', lacks);
}

/**
 * Throws if the role can neither read nor store a message. Either is enough to boot, because the
 * process may do nothing else.
 */
export async function refuseUselessRole(
  database: DatabaseAccess,
  deadline?: Deadline,
): Promise<void> {
  const need = { table: database.tables.messages, privileges: READ_AND_WRITE };
  const [lack] = await findLacks(database, [need], deadline);
  if (lack?.privileges.includes('SELECT') && lack.privileges.includes('INSERT')) {
    throw grantError('use its messages', [lack]);
  }
}

/** The meta table is left out: the set-up has read it, and only a pause or a resume writes it. */
function needsOfDelivery(tables: Tables, keepsHistory: boolean): Need[] {
  const messages: Need = { table: tables.messages, privileges: READ_AND_WRITE };
  const journal: Need = {
    table: tables.journal,
    privileges: ['SELECT', 'INSERT', 'DELETE'],
    exists: journalTableExists(tables),
  };
  // The sweep of old rows locks them, which takes UPDATE.
  const history: Need = { table: tables.history, privileges: READ_AND_WRITE };
  return keepsHistory ? [messages, journal, history] : [messages, journal];
}

function findLacks(database: DatabaseAccess, needs: Need[], deadline?: Deadline): Promise<Lack[]> {
  // A grant of single columns may be enough, so it counts. DELETE cannot be granted in that way.
  const selects = needs.map(({ table, privileges, exists = sql`TRUE` }) => {
    const name = nameOf(table);
    return sql`
      SELECT ${name}::text AS name, json_agg(privilege) AS privileges,
        quote_ident(current_user) AS role
      FROM unnest(${privileges}::text[]) AS privilege, to_regclass(${name}) AS own
      WHERE ${exists} AND NOT CASE privilege
        WHEN 'DELETE' THEN has_table_privilege(own, privilege)
        ELSE has_any_column_privilege(own, privilege) END
      HAVING count(*) > 0`;
  });
  return database.query<Lack>(join(selects, ' UNION ALL '), { deadline });
}

function nameOf(table: Sql): string {
  return table.render(String).text;
}

function grantError(action: string, lacks: Lack[]): PitstopError {
  const grants = lacks.map(
    ({ name, privileges, role }) => `GRANT ${privileges.join(', ')} ON ${name} TO ${role}`,
  );
  return new PitstopError(
    'PITSTOP_SETUP',
    `Pitstop cannot ${action}, because its role lacks privileges. Have an administrator run: ` +
      grants.join('; ').replace(/\p{Cc}/gu, ' '),
  );
}
