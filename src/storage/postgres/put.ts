import { UnfinishedBatch } from '../../core/unfinished-batch.js';
import { FORMAT } from '../formats.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../retry-on-conflict.js';
import { planPut, sharesKey } from '../rules.js';
import { DEAD } from '../sql/conditions.js';
import {
  refreshedTrace,
  toExisting,
  toStoredRow,
  type Columns,
  type ExistingRow,
  type StoredRow,
} from '../sql/row.js';
import { NOTHING, raw, sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import type { Put, PutResult } from '../storage.js';
import type { Scope } from './database-access.js';
import type { Database } from './database.js';
import { arrayOf, batchOf, DURABLY, withLockTimeout, wakeUpFor } from './fragments.js';
import { MAY_WRITE } from './orm/text-statement.js';
import { hindranceOf, sqlStateOf } from './query.js';

/**
 * The payload bytes after which a batch continues in another statement. The driver sends all the
 * payloads as one string parameter, and the length of a string is limited.
 */
const MAX_BYTES = 16 * 2 ** 20;

/**
 * The columns that `tiesOf` reads. Ties include the version only for a record that has children,
 * and such a record always has a summary.
 */
const TIES_BASIS =
  'key, key_standing, terms, summary, CASE WHEN summary IS NOT NULL THEN version END';

/**
 * Builds a row's basis: one text of all the values that `planPut` depends on. A planned write is
 * applied only if the basis is still the one that was read.
 */
const basisOf = ({ extended }: Tables) => sql`ROW(
  format, topic, schedule, CASE WHEN schedule IS NOT NULL THEN due_at END, ${DEAD}, lease_end, attempts,
  ${raw(extended ? TIES_BASIS : 'NULL')}
)::text`;

const replaceAssignments = ({ names }: Columns) =>
  raw(
    names
      .filter((name) => name !== 'id' && name !== 'visible_at')
      .map((name) => `${name} = planned.${name}`)
      .concat('visible_at = greatest(planned.visible_at, stored.lease_end)')
      .join(', '),
  );
const REFRESH_ASSIGNMENTS = sql`payload = planned.payload, retry = planned.retry,
  trace = ${refreshedTrace(sql`stored.trace`, sql`planned.trace`)}`;

/** One put of a batch. It has no `result` while it still has to be written. */
interface PutItem {
  put: Put;
  row: StoredRow & { basis?: string };
  result?: PutResult;
}

type SeenRow = ExistingRow & { id: string; basis: string };

/**
 * Implements `put`. One statement inserts the new records and reads the existing ones, and further
 * statements update those as `planPut` says. A record that changed in between is read and planned
 * again. This needs no transaction, so it works the same with and without a session.
 */
export async function putAll(
  database: Database,
  puts: readonly Put[],
  now: number,
  scope: Scope,
): Promise<PutResult[]> {
  const items: PutItem[] = puts.map((put) => ({ put, row: toStoredRow(put.record) }));
  try {
    const orderMatters = !scope.session && !puts.every(({ fresh }) => fresh) && sharesKey(puts);
    for (const group of orderMatters ? await groupByKeyOrder(database, items, scope) : [items]) {
      for (const chunk of chunksByBytes(group)) await putChunk(database, chunk, now, scope);
    }
  } catch (error) {
    // The statements before the failed one have committed, so their results are reported. In a
    // session they have not: the error has aborted the transaction.
    if (scope.deadline?.lockWait !== undefined) {
      const results = items.map(({ result }) => result);
      throw new UnfinishedBatch(hindranceOf(error), results, error);
    }
    const refused = !scope.session && sqlStateOf(error) !== undefined;
    if (!refused || !items.some(({ result }) => result)) throw error;
    for (const item of items) item.result ??= { action: 'fail', error };
  }
  return items.map(({ result }) => result as PutResult);
}

/**
 * Splits a batch into groups that are written one after another. Within a group, inserts are
 * written before updates. So a new group starts wherever an insert would otherwise overtake an
 * earlier update with the same key.
 */
async function groupByKeyOrder(
  database: Database,
  items: PutItem[],
  scope: Scope,
): Promise<PutItem[][]> {
  const ids = arrayOf(
    items.map(({ row }) => row.id),
    'text',
  );
  const found = await database.query<{ id: string }>(
    sql`SELECT id FROM ${database.tables.messages} WHERE id = ANY(${ids})`,
    scope,
  );
  const stored = new Set(found.map(({ id }) => id));
  const groups: PutItem[][] = [[]];
  const updatedKeys = new Set<unknown>();
  for (const item of items) {
    const { id, key } = item.row;
    if (!stored.has(id) && updatedKeys.has(key)) {
      groups.push([]);
      updatedKeys.clear();
    }
    if (stored.has(id)) updatedKeys.add(key);
    groups.at(-1)!.push(item);
  }
  return groups;
}

async function putChunk(database: Database, items: PutItem[], now: number, scope: Scope) {
  let pending = items.filter(({ result }) => !result);
  if (pending.length === 0) return;
  const attempt = async () => {
    await putOnce(database, pending, now, scope);
    pending = pending.filter(({ result }) => !result);
    return pending.length > 0 ? CONFLICT : undefined;
  };
  await retryOnConflict(attempt, () => throwKeptChanging(pending[0]!.row.id));
}

/** Tries each put once. A put that loses a race is left without a `result`. */
async function putOnce(database: Database, items: PutItem[], now: number, scope: Scope) {
  const { extended } = database.tables;
  const { inserted, seen } = await insertOrRead(database, items, now, scope);
  // A row that is not plain means that another process has added the extension. A replace must
  // overwrite the added columns too, so this process checks for them and then reads the rows again.
  if (!extended && [...seen.values()].some(({ format }) => format !== FORMAT)) {
    await database.extension.check(scope.deadline, 0);
  }
  const isStale = database.tables.extended !== extended;
  const planned = items.flatMap((item) => {
    const existing = seen.get(item.row.id);
    if (inserted.has(item.row.id) || (!existing && !isInsertable(item, now))) {
      item.result = planPut(item.put, undefined, now);
    }
    if (item.result || !existing || isStale) return [];

    const plan = planPut(item.put, toExisting(existing), now);
    if (plan.action === 'refuse' || (plan.action === 'keep' && !scope.session)) item.result = plan;
    item.row.basis = existing.basis;
    return [{ item, plan }];
  });

  for (const action of ['replace', 'refresh', 'keep'] as const) {
    const writes = planned.filter(({ item, plan }) => plan.action === action && !item.result);
    if (writes.length === 0) continue;
    const rows = writes.map(({ item }) => item.row);
    const changed = await (action === 'keep'
      ? lockKeptRows(database, rows, scope)
      : updateRows(database, action, rows, scope));
    for (const { item, plan } of writes) if (changed.has(item.row.id)) item.result = plan;
  }
}

/**
 * Returns whether the record may be inserted as it is. A put with `edit` or `asked` may carry
 * values over from a stored record. If that record has gone since, the put must be planned again.
 */
function isInsertable({ put }: PutItem, now: number): boolean {
  return !(put.edit ?? put.asked) || planPut(put, undefined, now).action === 'insert';
}

async function insertOrRead(database: Database, items: PutItem[], now: number, scope: Scope) {
  const { messages, columns } = database.tables;
  const rows = items.filter((item) => isInsertable(item, now)).map(({ row }) => row);
  const ids = items.map(({ row }) => row.id);
  const fresh = items.every(({ put }) => put.fresh);
  // The rows are inserted in order of id, so that two batches cannot deadlock.
  const unlessStored = sql`
    AND ${withLockTimeout(scope.deadline)} ORDER BY id COLLATE "C" ON CONFLICT DO NOTHING`;
  const selectInsertedAndSeen = sql`,
    (SELECT json_agg(id) FROM changed) AS inserted,
    (SELECT json_agg(seen) FROM (
      SELECT id, ${columns.existing}, ${basisOf(database.tables)} AS basis FROM ${messages}
      WHERE id = ANY(${arrayOf(ids, 'text')})
    ) AS seen) AS seen`;

  const [outcome] = await database.query<{ inserted?: string[] | null; seen?: SeenRow[] | null }>(
    sql`WITH changed AS (
          INSERT INTO ${messages} (${columns.stored})
          SELECT ${columns.stored} FROM ${batchOf(rows, columns.types)} WHERE ${MAY_WRITE}
          ${fresh ? NOTHING : unlessStored}
          RETURNING id, topic, visible_at
        )
        SELECT ${DURABLY}, ${wakeUpFor(database.channel)} ${fresh ? NOTHING : selectInsertedAndSeen}`,
    scope,
  );
  return {
    inserted: new Set(fresh ? ids : outcome?.inserted),
    seen: new Map(outcome?.seen?.map((row) => [row.id, row])),
  };
}

/** Updates the rows whose basis is unchanged, and returns their ids. */
async function updateRows(
  database: Database,
  action: 'replace' | 'refresh',
  rows: PutItem['row'][],
  scope: Scope,
): Promise<Set<string>> {
  const { messages, columns } = database.tables;
  const [outcome] = await database.query<{ ids: string[] | null }>(
    sql`WITH planned AS (
          SELECT batch.* FROM (
            SELECT * FROM ${batchOf(rows, { ...columns.types, basis: 'text' })}
            WHERE ${withLockTimeout(scope.deadline)} ORDER BY id COLLATE "C"
          ) AS batch, LATERAL (
            SELECT FROM ${messages} AS stored
            WHERE id = batch.id AND ${basisOf(database.tables)} = batch.basis FOR UPDATE
          ) AS locked
        ), changed AS (
          UPDATE ${messages} AS stored SET ${action === 'replace' ? replaceAssignments(columns) : REFRESH_ASSIGNMENTS}
          FROM planned WHERE stored.id = planned.id AND ${MAY_WRITE}
          RETURNING stored.id, stored.topic, stored.visible_at
        )
        SELECT ${DURABLY}, ${wakeUpFor(database.channel)}, json_agg(id) AS ids FROM changed`,
    scope,
  );
  return new Set(outcome?.ids);
}

/**
 * Locks the existing records that a put in a session keeps, so that they cannot run before the
 * session commits. The lock is shared, so two such sessions do not wait for each other. Returns the
 * ids of the rows whose basis is unchanged.
 */
async function lockKeptRows(
  database: Database,
  rows: PutItem['row'][],
  scope: Scope,
): Promise<Set<string>> {
  const [outcome] = await database.query<{ ids: string[] | null }>(
    sql`WITH changed AS (
          SELECT locked.* FROM (
            SELECT * FROM ${batchOf(rows, { id: 'text', basis: 'text' })} ORDER BY id COLLATE "C"
          ) AS batch, LATERAL (
            SELECT id, topic, visible_at FROM ${database.tables.messages} AS stored
            WHERE id = batch.id AND ${basisOf(database.tables)} = batch.basis FOR SHARE
          ) AS locked
        )
        SELECT ${wakeUpFor(database.channel)}, json_agg(id) AS ids FROM changed`,
    scope,
  );
  return new Set(outcome?.ids);
}

function* chunksByBytes(items: readonly PutItem[]): Generator<PutItem[]> {
  let chunk: PutItem[] = [];
  let bytes = 0;
  for (const item of items) {
    chunk.push(item);
    bytes += item.row.payload?.length ?? 0;
    if (bytes < MAX_BYTES) continue;
    yield chunk;
    chunk = [];
    bytes = 0;
  }
  yield chunk;
}
