// Warns at boot about settings of the server, the role or the table that harm Pitstop, and that its
// statements cannot override.
import { Logger } from '@nestjs/common';
import type { Deadline } from '../../core/deadline.js';
import { show } from '../../core/message/show.js';
import { join, raw, sql } from '../sql/sql.js';
import type { DatabaseAccess } from './database-access.js';
import { exposedTo, exposureWarning } from './exposure.js';

const isOff = (name: string) => `current_setting('${name}') = 'off'`;

/** Each condition is evaluated on the messages table's row in `pg_class`. */
const HARMFUL_SETTINGS: [condition: string, harm: string][] = [
  [isOff('fsync'), '`fsync` is off, so a loss of power may lose messages'],
  [`relpersistence = 'u'`, 'it is UNLOGGED, so a crash or a failover empties it'],
  [
    `NOT ${isOff('transaction_read_only')}`,
    'the server is a standby, or `default_transaction_read_only` is on, so nothing can be written',
  ],
  [isOff('array_nulls'), '`array_nulls` is off, which damages messages that are stored together'],
  [
    `current_setting('server_encoding') NOT IN ('UTF8', 'SQL_ASCII')`,
    '`server_encoding` is not UTF8, so an id, a topic or an error with characters outside that encoding is refused',
  ],
  [
    'row_security_active(oid)',
    'row-level security applies to this role, and a message that it hides is not delivered',
  ],
  [
    `${isOff('autovacuum')} OR array_to_string(reloptions, ',') ~* 'autovacuum_enabled=(f|of|n|0)'`,
    '`autovacuum` is off, so claims get slower until it is vacuumed',
  ],
];

export async function warnAboutSettings(
  database: DatabaseAccess,
  deadline?: Deadline,
): Promise<void> {
  const { tables } = database;
  const conditions = join(HARMFUL_SETTINGS.map(([condition]) => raw(condition)));
  const [found] = await database.query<{ holds: boolean[]; roles: string[] | null }>(
    sql`SELECT json_build_array(${conditions}) AS holds, ${exposedTo([tables.messages, tables.meta])} AS roles
        FROM pg_class WHERE oid = to_regclass(${tables.messages.render(String).text})`,
    { deadline },
  );
  const logger = new Logger('Pitstop');
  if (found?.roles) logger.warn(exposureWarning(tables, found.roles));
  for (const [, harm] of HARMFUL_SETTINGS.filter((_, index) => found?.holds[index])) {
    logger.warn(`For the table ${show(tables.name)}, ${harm}.`);
  }
}
