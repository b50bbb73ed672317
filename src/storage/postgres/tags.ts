// The GIN indexes by which PostgreSQL finds a tag. `sql/tags.ts` says where the tags are stored.
import type { Client } from 'pg';
import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { raw, sql, type Sql } from '../sql/sql.js';
import { hasTags, TAGS_FIELD, TAGS_TEXT_FROM } from '../sql/tags.js';
import { encodeTag } from '../trace.js';
import type { DatabaseAccess } from './database-access.js';
import { destroyConnection, ignore } from './pool.js';
import { prepareDedicatedConnection } from './pooler.js';
import { INSUFFICIENT_PRIVILEGE, query, sqlStateOf } from './query.js';
import { isBeingIndexed } from './schema-lock.js';

const PREPARE_TIMEOUT = 30_000;

/** Where the rows of one table have their tags. */
export interface TaggedTable {
  /** The suffix of the table's name. */
  suffix: string;
  /** The condition that a row has tags. */
  isTagged: Sql;
  /** An expression for the encoded tags of such a row, as an array. */
  tags: Sql;
}

interface IndexState {
  has_table: boolean;
  /** It is `null` if there is no index. */
  is_valid: boolean | null;
  is_building: boolean;
}

const DETAILS_TEXT = sql`substring(details from ${raw(TAGS_TEXT_FROM + 1)})`;

export const TAGGED_MESSAGES: TaggedTable = {
  suffix: '',
  isTagged: hasTags(),
  tags: sql`string_to_array(substr(split_part(trace, ']', 1), 2), ',')`,
};

export const TAGGED_HISTORY: TaggedTable = {
  suffix: '_history',
  isTagged: raw(
    `substring(details from ${TAGS_FIELD.from} for ${TAGS_FIELD.length}) = decode('${TAGS_FIELD.hex}', 'hex')`,
  ),
  tags: sql`string_to_array(encode(substring(${DETAILS_TEXT}
    for greatest(position(']'::bytea in ${DETAILS_TEXT}) - 1, 0)), 'escape'), ',')`,
};

export function hasTag({ isTagged, tags }: TaggedTable, tag: string): Sql {
  return sql`${isTagged} AND ${tags} @> ARRAY[${encodeTag(tag)}::text]`;
}

/** Implements `indexTags`. The index is built concurrently, so that no write waits for it. */
export async function indexTags(
  database: DatabaseAccess,
  table: TaggedTable,
  deadline?: Deadline,
): Promise<void> {
  const [state] = await database.query<IndexState>(stateStatement(database, table), { deadline });
  if (!needsBuild(state!)) return;
  const create = createStatement(database, table);
  try {
    await whileOnlyBuilder(database, () =>
      withClient(database, async (client) => {
        await prepareDedicatedConnection(database, client, PREPARE_TIMEOUT);
        const [current] = await query<IndexState>(client, stateStatement(database, table));
        if (!needsBuild(current!)) return;
        // An interrupted build leaves an invalid index, which `IF NOT EXISTS` would keep.
        const index = database.tables.qualified(`${table.suffix}_tagged`);
        await query(client, sql`DROP INDEX CONCURRENTLY IF EXISTS ${index}`);
        await query(client, create);
      }),
    );
  } catch (cause) {
    if (sqlStateOf(cause) !== INSUFFICIENT_PRIVILEGE) throw cause;
    throw new PitstopError(
      'PITSTOP_SETUP',
      "Finding a tag quickly needs an index, which only the table's owner may add. Run: " +
        create.render(String).text.replace(/\s+/g, ' '),
      { cause },
    );
  }
}

function needsBuild(state: IndexState): boolean {
  return state.has_table && !state.is_valid && !state.is_building;
}

function stateStatement({ tables }: DatabaseAccess, { suffix }: TaggedTable): Sql {
  const oidOf = (name: string) => sql`to_regclass(${tables.qualified(name).render(String).text})`;
  return sql`SELECT ${oidOf(suffix)} IS NOT NULL AS has_table,
    (SELECT indisvalid FROM pg_index WHERE indexrelid = ${oidOf(`${suffix}_tagged`)}) AS is_valid,
    ${isBeingIndexed(oidOf(suffix))} AS is_building`;
}

function createStatement({ tables }: DatabaseAccess, { suffix, tags, isTagged }: TaggedTable): Sql {
  return sql`CREATE INDEX CONCURRENTLY IF NOT EXISTS ${tables.quoted(`${suffix}_tagged`)}
    ON ${tables.qualified(suffix)} USING gin ((${tags})) WHERE ${isTagged}`;
}

/**
 * Calls `build` unless another connection is in this function for the same store. Two concurrent
 * builds wait for each other, and PostgreSQL would end that deadlock by cancelling either. The lock
 * is that of a transaction, because a pooler does not keep the lock of a session.
 */
function whileOnlyBuilder(database: DatabaseAccess, build: () => Promise<void>): Promise<void> {
  const name = `pitstop:tags:${database.tables.messages.render(String).text}`;
  return withClient(database, async (client) => {
    await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
    const [lock] = await query<{ is_held: boolean }>(
      client,
      sql`SELECT pg_try_advisory_xact_lock(hashtext(${name})) AS is_held`,
    );
    // A statement with parameters keeps its snapshot until the next statement, and the build would
    // wait for that snapshot.
    await client.query('SELECT 1');
    if (lock!.is_held) await build();
  });
}

/** Runs `work` on a connection outside the pool, which is ended if the storage closes first. */
async function withClient(
  database: DatabaseAccess,
  work: (client: Client) => Promise<void>,
): Promise<void> {
  database.closed.throwIfAborted();
  const client = database.createClient().on('error', ignore);
  const destroy = () => destroyConnection(client);
  database.closed.addEventListener('abort', destroy);
  try {
    await database.connectClient(client);
    await work(client);
  } finally {
    database.closed.removeEventListener('abort', destroy);
    void client.end().catch(ignore);
  }
}
