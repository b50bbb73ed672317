import { UnfinishedBatch } from '../../core/unfinished-batch.js';
import { FORMAT } from '../formats.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../retry-on-conflict.js';
import { planPut, sharesKey } from '../rules.js';
import { DEAD } from '../sql/conditions.js';
import {
  toExisting,
  toStoredRow,
  type Columns,
  type ExistingRow,
  type StoredRow,
} from '../sql/row.js';
import { NOTHING, raw, sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import type { Put, PutResult } from '../storage.js';
import type { Database, Scope } from './database.js';
import { arrayOf, batchOf, DURABLY, withLockTimeout, wakeUpFor } from './fragments.js';
import { hindranceOf, sqlStateOf } from './query.js';

/** Payload bytes in one statement. A parameter is one string, and strings have a limit. */
const MAX_BYTES = 16 * 2 ** 20;

/** What `tiesOf` reads. Ties name the version only for children, of which the summary tells. */
const TIES_BASIS =
  'key, key_standing, terms, summary, CASE WHEN summary IS NOT NULL THEN version END';

/** What a plan rests on. A write goes ahead only if this is still as it was read. */
const basisOf = ({ extended }: Tables) => sql`ROW(
  format, topic, schedule, CASE WHEN schedule IS NOT NULL THEN due_at END, ${DEAD}, lease_end, attempts,
  ${raw(extended ? TIES_BASIS : 'NULL')}
)::text`;

const replacing = ({ names }: Columns) =>
  raw(
    names
      .filter((name) => name !== 'id' && name !== 'visible_at')
      .map((name) => `${name} = planned.${name}`)
      .concat('visible_at = greatest(planned.visible_at, stored.lease_end)')
      .join(', '),
  );
const REFRESH = sql`payload = planned.payload, retry = planned.retry`;

interface Entry {
  put: Put;
  row: StoredRow & { basis?: string };
  result?: PutResult;
}

type Seen = ExistingRow & { id: string; basis: string };

/**
 * Inserts what is new and reads the rest, in one statement; then changes the rest as planned. A
 * record that someone changed in between goes round again. It needs no transaction, so it works
 * alike in the caller's and out of one.
 */
export async function putAll(
  database: Database,
  puts: readonly Put[],
  now: number,
  scope: Scope,
): Promise<PutResult[]> {
  const entries: Entry[] = puts.map((put) => ({ put, row: toStoredRow(put.record) }));
  try {
    const inOrder = !scope.session && !puts.every(({ fresh }) => fresh) && sharesKey(puts);
    for (const wave of inOrder ? await inWaves(database, entries, scope) : [entries]) {
      for (const chunk of byBytes(wave)) await putChunk(database, chunk, now, scope);
    }
  } catch (error) {
    // Earlier statements stand, unless they were in a transaction, which the error has undone.
    if (scope.deadline?.lockWait !== undefined) {
      const results = entries.map(({ result }) => result);
      throw new UnfinishedBatch(hindranceOf(error), results, error);
    }
    const refused = !scope.session && sqlStateOf(error) !== undefined;
    if (!refused || !entries.some(({ result }) => result)) throw error;
    for (const entry of entries) entry.result ??= { action: 'fail', error };
  }
  return entries.map(({ result }) => result as PutResult);
}

/** Inserts are written before changes, so a wave ends where an insert would pass a change of its key. */
async function inWaves(database: Database, entries: Entry[], scope: Scope): Promise<Entry[][]> {
  const ids = arrayOf(
    entries.map(({ row }) => row.id),
    'text',
  );
  const found = await database.query<{ id: string }>(
    sql`SELECT id FROM ${database.tables.messages} WHERE id = ANY(${ids})`,
    scope,
  );
  const stored = new Set(found.map(({ id }) => id));
  const waves: Entry[][] = [[]];
  const changing = new Set<unknown>();
  for (const entry of entries) {
    const { id, key } = entry.row;
    if (!stored.has(id) && changing.has(key)) {
      waves.push([]);
      changing.clear();
    }
    if (stored.has(id)) changing.add(key);
    waves.at(-1)!.push(entry);
  }
  return waves;
}

async function putChunk(database: Database, entries: Entry[], now: number, scope: Scope) {
  let open = entries.filter(({ result }) => !result);
  if (open.length === 0) return;
  const attempt = async () => {
    await putOnce(database, open, now, scope);
    open = open.filter(({ result }) => !result);
    return open.length > 0 ? CONFLICT : undefined;
  };
  await retryOnConflict(attempt, () => throwKeptChanging(open[0]!.row.id));
}

async function putOnce(database: Database, entries: Entry[], now: number, scope: Scope) {
  const { extended } = database.tables;
  const { inserted, seen } = await insertOrRead(database, entries, now, scope);
  // Another process has extended the store, and a replace must clear the columns that it has added.
  if (!extended && [...seen.values()].some(({ format }) => format !== FORMAT)) {
    await database.extension.look(scope.deadline, 0);
  }
  const isStale = database.tables.extended !== extended;
  const planned = entries.flatMap((entry) => {
    const existing = seen.get(entry.row.id);
    if (inserted.has(entry.row.id) || (!existing && !isInsertable(entry, now))) {
      entry.result = planPut(entry.put, undefined, now);
    }
    if (entry.result || !existing || isStale) return [];

    const plan = planPut(entry.put, toExisting(existing), now);
    if (plan.action === 'refuse' || (plan.action === 'keep' && !scope.session)) entry.result = plan;
    entry.row.basis = existing.basis;
    return [{ entry, plan }];
  });

  for (const action of ['replace', 'refresh', 'keep'] as const) {
    const writes = planned.filter(({ entry, plan }) => plan.action === action && !entry.result);
    if (writes.length === 0) continue;
    const rows = writes.map(({ entry }) => entry.row);
    const changed = await (action === 'keep'
      ? hold(database, rows, scope)
      : change(database, action, rows, scope));
    for (const { entry, plan } of writes) if (changed.has(entry.row.id)) entry.result = plan;
  }
}

/** One that goes on from another record is not, as that one may have ended since. */
function isInsertable({ put }: Entry, now: number): boolean {
  return !(put.edit ?? put.asked) || planPut(put, undefined, now).action === 'insert';
}

async function insertOrRead(database: Database, entries: Entry[], now: number, scope: Scope) {
  const { messages, columns } = database.tables;
  const rows = entries.filter((entry) => isInsertable(entry, now)).map(({ row }) => row);
  const ids = entries.map(({ row }) => row.id);
  const fresh = entries.every(({ put }) => put.fresh);
  // Batches take their locks in order of id, so that two cannot wait for each other.
  const unlessStored = sql`
    WHERE ${withLockTimeout(scope.deadline)} ORDER BY id COLLATE "C" ON CONFLICT DO NOTHING`;
  const whatHappened = sql`,
    (SELECT json_agg(id) FROM changed) AS inserted,
    (SELECT json_agg(seen) FROM (
      SELECT id, ${columns.existing}, ${basisOf(database.tables)} AS basis FROM ${messages}
      WHERE id = ANY(${arrayOf(ids, 'text')})
    ) AS seen) AS seen`;

  const [outcome] = await database.query<{ inserted?: string[] | null; seen?: Seen[] | null }>(
    sql`WITH changed AS (
          INSERT INTO ${messages} (${columns.stored})
          SELECT ${columns.stored} FROM ${batchOf(rows, columns.types)}
          ${fresh ? NOTHING : unlessStored}
          RETURNING id, topic, visible_at
        )
        SELECT ${DURABLY}, ${wakeUpFor(database.channel)} ${fresh ? NOTHING : whatHappened}`,
    scope,
  );
  return {
    inserted: new Set(fresh ? ids : outcome?.inserted),
    seen: new Map(outcome?.seen?.map((row) => [row.id, row])),
  };
}

/** Gives the ids of the records that were still as planned for, and so were changed. */
async function change(
  database: Database,
  action: 'replace' | 'refresh',
  rows: Entry['row'][],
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
          UPDATE ${messages} AS stored SET ${action === 'replace' ? replacing(columns) : REFRESH}
          FROM planned WHERE stored.id = planned.id
          RETURNING stored.id, stored.topic, stored.visible_at
        )
        SELECT ${DURABLY}, ${wakeUpFor(database.channel)}, json_agg(id) AS ids FROM changed`,
    scope,
  );
  return new Set(outcome?.ids);
}

/**
 * Locks the records that a transaction keeps, so that they cannot run before its work is committed.
 * The lock is shared, so two such transactions do not wait for each other. Gives as `change` does.
 */
async function hold(database: Database, rows: Entry['row'][], scope: Scope): Promise<Set<string>> {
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

function* byBytes(entries: readonly Entry[]): Generator<Entry[]> {
  let chunk: Entry[] = [];
  let bytes = 0;
  for (const entry of entries) {
    chunk.push(entry);
    bytes += entry.row.payload?.length ?? 0;
    if (bytes < MAX_BYTES) continue;
    yield chunk;
    [chunk, bytes] = [[], 0];
  }
  yield chunk;
}
