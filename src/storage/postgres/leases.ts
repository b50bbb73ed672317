import { encodePayload } from '../../core/message/bson.js';
import type { Taking } from '../extension.js';
import {
  claimedFormats,
  Format,
  FORMAT,
  FORMATS,
  HIGH_FORMATS,
  LOW_FORMATS,
  MET_FORMATS,
} from '../formats.js';
import { markVersionOf } from '../marks.js';
import { Standing } from '../record.js';
import { bytesPerTopic } from '../rules.js';
import {
  claimable,
  inFormat,
  formatsTable,
  KNOWN_FORMAT,
  unchanged,
  unlessAside,
} from '../sql/conditions.js';
import { mayHaveParts } from '../sql/long-journal.js';
import {
  markChanges,
  MAX_ATTEMPTS,
  PROGRESS_NAMES,
  PROGRESS_TYPES,
  toProgressRow,
  toStoredRow,
} from '../sql/row.js';
import { join, NOTHING, raw, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import type { Claim, Lease, RecordVersion, Settlement } from '../storage.js';
import { selectTexts, arrayOf, DURABLY, withLockTimeout, unnest, wakeUpFor } from './fragments.js';
import { aboveFloors, type Floors } from './heads.js';

const LOCK_OR_SKIP = sql`FOR UPDATE SKIP LOCKED`;
const LEASE_TYPES = { id: 'text', token: 'text', version: 'text', same_version: 'boolean' };

/**
 * Writes a settlement's progress. If the record was replaced while it ran, `applies` is false: the
 * new version keeps its own progress, and becomes visible at its own `due_at`.
 */
const SET_PROGRESS = join(
  PROGRESS_NAMES.map((name) => {
    const fallback = name === 'visible_at' ? 'due_at' : name;
    return raw(`${name} = CASE WHEN applies THEN held.${name} ELSE stored.${fallback} END`);
  }),
);

/**
 * The bytes that a claim assumes for a journal that may have parts, as it does not read them. This
 * is the default of `maxMessageSize`, which bounds a journal.
 */
const ASSUMED_JOURNAL_BYTES = 2 ** 20;

const JOURNAL_SIZE = sql`greatest(octet_length(journal),
  CASE WHEN ${mayHaveParts(sql`format`, sql`journal`)} THEN ${raw(ASSUMED_JOURNAL_BYTES)} ELSE 0 END)`;

/** Builds an expression for the bytes of a row's payload and journal. */
export function rowSize({ extended }: Tables): Sql {
  const journal = extended ? sql`+ ${JOURNAL_SIZE}` : NOTHING;
  return sql`(coalesce(octet_length(payload), 0) ${journal})`;
}

/**
 * A row's priority as a sort key. Rows that a claim only meets sort last, so that they use up none
 * of the quota.
 */
const RANK = raw(`CASE
  WHEN format IN (${HIGH_FORMATS.join(', ')}) THEN 0
  WHEN format IN (${LOW_FORMATS.join(', ')}) THEN 2
  WHEN format IN (${MET_FORMATS.join(', ')}) THEN 3
  ELSE 1 END`);

/** The order in which a topic's records are claimed. */
export const CLAIM_ORDER = sql`${RANK}, visible_at, id`;

/**
 * Builds the statement for `claim`. It selects the leased rows, with their values from before the
 * update, and the met rows. If `onlyIds` is given, it leases no other rows. `floors` has one entry
 * for each quota, and no row below them is read.
 *
 * Cells are read without a lock, because a claim must meet a cell even while it is locked. A locked
 * arrival is skipped, because otherwise an open transaction of the app would block all the topic's
 * messages of low priority.
 */
export function claimStatement(
  tables: Tables,
  claim: Claim,
  { onlyIds, floors }: { onlyIds?: string[]; floors?: Floors[] } = {},
): Sql {
  const { messages, paused, columns } = tables;
  const { quotas } = claim;
  const size = rowSize(tables);
  const chosen = onlyIds ? sql`AND id IN (${selectTexts(onlyIds)})` : NOTHING;
  const isAbove = floors && aboveFloors(floors);
  const maxRowsPerFormat = quotas.reduce((sum, { slots, ahead }) => sum + slots + ahead + 1, 0);
  const earliest = (format: number | Sql, limit: Sql) => sql`(
    SELECT ${columns.all} FROM ${messages} AS stored
    WHERE ${claimable(claim, sql`batch.topic`, format, selectTexts)} ${chosen}
      ${isAbove ? sql`AND ${isAbove(format)}` : NOTHING}
    ORDER BY visible_at, id LIMIT ${limit} ${LOCK_OR_SKIP}
  )`;
  const formats = [
    ...Object.values(claimedFormats(claim)).flat(),
    ...(claim.met ? [Format.arrived] : []),
  ];
  const inMetFormats = raw(`IN (${MET_FORMATS.join(', ')})`);
  const byRank = sql`PARTITION BY topic ORDER BY rank, visible_at, id`;
  // This is `prioritiesAfter`, in SQL.
  const waitsForArrival = raw(
    `format IN (${LOW_FORMATS.join(', ')}) AND bool_or(format = ${Format.arrived}) OVER whole_topic`,
  );
  // All the other formats share one lateral subquery. Each subquery that is written out takes as
  // long to plan as a small claim takes to run.
  const others = sql`
    UNION ALL SELECT other.* FROM ${formatsTable(formats.filter((format) => format !== FORMAT))},
    LATERAL ${earliest(sql`kind`, sql`CASE WHEN kind ${inMetFormats} THEN 1 ELSE slots + ahead END`)} AS other`;
  const cells = sql`
    UNION ALL (
      SELECT ${columns.all} FROM ${messages}
      WHERE ${inFormat(Format.cell)} AND topic = batch.topic AND visible_at <= ${claim.now}
      ORDER BY visible_at, id LIMIT 1
    )`;
  // The planner cannot know the inner `LIMIT`, so it reads the index in order and never sorts a
  // backlog. The outer `LIMIT` drops no rows: it only keeps the cost estimate too low for JIT
  // compilation. `past_quota` is `withinQuota` and `withinBytes`, in SQL. PostgreSQL knows the
  // length of a payload without reading it.
  return sql`
    WITH due AS (
      SELECT slots, ahead, locked.*, ${RANK} AS rank
      FROM ${unnest(quotas, { topic: 'text', slots: 'bigint', ahead: 'bigint' })}, LATERAL (
        SELECT * FROM ${earliest(FORMAT, sql`slots + ahead`)} AS plain ${tables.extended ? others : NOTHING}
        ${tables.extended && claim.met ? cells : NOTHING}
      ) AS locked
      WHERE batch.topic NOT IN (${paused}) LIMIT ${maxRowsPerFormat * tables.indexed([...formats, Format.cell]).length}
    ), found AS (
      SELECT * FROM (
        SELECT *, place > slots + ahead OR bool_or(place > slots AND attempts > 0) OVER in_order
          OR sum(${size}) OVER in_order - ${size} >= ${bytesPerTopic(claim)} AS past_quota
        FROM (
          SELECT *, row_number() OVER whole_topic AS place, ${waitsForArrival} AS waits FROM due
          WINDOW whole_topic AS (${byRank} ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
        ) AS numbered
        WINDOW in_order AS (${byRank} ROWS UNBOUNDED PRECEDING)
      ) AS judged
      WHERE format ${inMetFormats} OR NOT (past_quota OR waits)
    ), leased AS (
      UPDATE ${messages} SET ${leaseAssignments(claim)}
      WHERE id = ANY(ARRAY(SELECT id FROM found WHERE NOT format ${inMetFormats}))
    )
    SELECT ${columns.all} FROM found WHERE ${DURABLY} ORDER BY topic, place`;
}

/** Builds the statement for `take`. It selects the leased rows, as they are after the update. */
export function takeStatement(
  { messages, columns }: Tables,
  records: readonly RecordVersion[],
  claim: Taking,
): Sql {
  const setStarted = claim.behind ? NOTHING : sql`, key_standing = ${Standing.started}`;
  return sql`
    UPDATE ${messages} SET ${leaseAssignments(claim)}, format = ${Format.lined} ${setStarted}
    WHERE ${DURABLY} AND id = ANY(ARRAY(
      SELECT id FROM ${messages}
      WHERE ${unchanged(records, selectTexts)} AND (visible_at <= ${claim.now}) IS TRUE
        ${unlessAside(claim.behind)} ${LOCK_OR_SKIP}
    ))
    RETURNING ${columns.all}`;
}

function leaseAssignments({
  token,
  leaseEnd,
  turnEnd = leaseEnd,
}: Taking & Pick<Claim, 'turnEnd'>): Sql {
  const end = sql`CASE format WHEN ${raw(Format.turn)} THEN ${turnEnd}::bigint ELSE ${leaseEnd}::bigint END`;
  return sql`token = ${token}, lease_end = ${end}, visible_at = ${end},
    attempts = least(attempts, ${MAX_ATTEMPTS - 1}) + 1`;
}

/** Builds the statement that gives back all the records that are leased under these tokens. */
export function undoClaimsStatement(tables: Tables, tokens: readonly string[]): Sql {
  const { messages } = tables;
  const leased = (format: number) => sql`
    SELECT id FROM ${messages}
    WHERE ${inFormat(format)} AND lease_end IS NOT NULL AND token = ANY(${tokens}::text[]) ${LOCK_OR_SKIP}`;
  return sql`
    UPDATE ${messages}
    SET token = NULL, lease_end = NULL, visible_at = due_at, attempts = greatest(attempts, 1) - 1
    WHERE id = ANY(ARRAY(${tables.inEachFormat(leased, FORMATS)}))`;
}

/** Builds the statement for `held`. It selects `places`, as `heldCte` describes. */
export function checkLeasesStatement(tables: Tables, leases: readonly Lease[]): Sql {
  return sql`
    WITH ${heldCte(tables, unnest(leases.map(toLeaseRow), LEASE_TYPES), NOTHING)}
    SELECT json_agg(place) AS places FROM held`;
}

/** Builds the statement for `renew`. It skips locked rows, and selects `places` for the rest. */
export function renewStatement(tables: Tables, leases: readonly Lease[], until: number): Sql {
  return sql`
    WITH ${heldCte(tables, unnest(leases.map(toLeaseRow), LEASE_TYPES), LOCK_OR_SKIP)}, renewed AS (
      UPDATE ${tables.messages}
      SET lease_end = greatest(lease_end, ${until}), visible_at = greatest(visible_at, ${until})
      WHERE id = ANY(ARRAY(SELECT id FROM held))
    )
    SELECT ${DURABLY}, json_agg(place) AS places FROM held`;
}

/**
 * Builds the statement that acks one message, and skips its row if that is locked. The messages of
 * a key are acked one at a time, so this statement is kept quick to plan.
 */
export function ackOneStatement({ messages }: Tables, { id, token, version }: Lease): Sql {
  return deleteAckedStatement(
    messages,
    sql`id = (
      SELECT id FROM ${messages}
      WHERE id = ${id} AND token = ${token} AND version = ${version} AND ${KNOWN_FORMAT} ${LOCK_OR_SKIP}
    )`,
  );
}

/**
 * Builds the statement that acks many messages. It is quick because it does not lock the rows
 * first. It therefore cannot skip a locked row, and fails after waiting `lockWait` for one.
 */
export function ackManyStatement(
  { messages }: Tables,
  leases: readonly Lease[],
  lockWait: number,
): Sql {
  const ids = arrayOf(
    leases.map(({ id }) => id),
    'text',
  );
  const leaseTable = unnest(leases, { token: 'text', version: 'text' });
  return deleteAckedStatement(
    messages,
    sql`${withLockTimeout({ lockWait })} AND id = ANY(${ids})
      AND ((token, version) IN (SELECT token, version FROM ${leaseTable}) AND ${KNOWN_FORMAT}) IS TRUE`,
  );
}

/** Builds a delete that selects `deleted`: the id and the token of each deleted row. */
function deleteAckedStatement(messages: Sql, condition: Sql): Sql {
  return sql`
    WITH gone AS (DELETE FROM ${messages} WHERE ${DURABLY} AND ${condition} RETURNING id, token)
    SELECT json_agg(ARRAY[id, token COLLATE "C"]) AS deleted FROM gone`;
}

/** Builds the statement for `settle`. It skips locked rows, and selects `places` for the rest. */
export function settleStatement(
  { tables, channel }: { tables: Tables; channel: string },
  settlements: readonly Settlement[],
): Sql {
  const rows = settlements.map((settlement) =>
    Object.assign(
      toLeaseRow(settlement),
      settlement.leavesMark && {
        mark_payload: encodePayload(settlement.markPayload ?? {}),
        mark_version: markVersionOf(settlement),
      },
      settlement.progress && toProgressRow(settlement.progress),
    ),
  );
  const isDelete = sql`applies AND held.due_at IS NULL`;
  const leavesAnyMark = settlements.some(({ leavesMark }) => leavesMark);
  const types = {
    ...LEASE_TYPES,
    ...PROGRESS_TYPES,
    ...(leavesAnyMark && { mark_payload: 'bytea', mark_version: 'text' }),
  };
  return sql`
    WITH ${heldCte(tables, unnest(rows, types), LOCK_OR_SKIP)}, deleted AS (
      DELETE FROM ${tables.messages} WHERE id = ANY(ARRAY(SELECT id FROM held WHERE ${isDelete}))
    ), changed AS (
      UPDATE ${tables.messages} AS stored SET ${SET_PROGRESS}, token = NULL, lease_end = NULL
        ${leavesAnyMark ? markAssignments() : NOTHING}
      FROM held WHERE stored.id = held.id AND NOT (${isDelete})
      RETURNING stored.topic, stored.visible_at
    ) ${deadOccurrencesCte(tables, settlements)}
    SELECT ${DURABLY}, ${wakeUpFor(channel)}, json_agg(place) AS places FROM held`;
}

/** Builds the assignments that turn a row into a mark if its settlement has `leavesMark`. */
function markAssignments(): Sql {
  const changes = Object.entries({
    ...markChanges(),
    payload: sql`mark_payload`,
    version: sql`mark_version`,
  }).map(
    ([name, value]) =>
      sql`, ${raw(name)} = CASE WHEN applies AND mark_payload IS NOT NULL THEN ${value} ELSE stored.${raw(name)} END`,
  );
  return join(changes, '');
}

function toLeaseRow({ id, token, version, sameVersion }: Lease & Pick<Settlement, 'sameVersion'>) {
  return { id, token, version, same_version: sameVersion };
}

/**
 * Builds the CTE `held`, with the leases of `batch` whose token still matches. Its column `applies`
 * says whether the version matches too. Statements return its column `place` as the array `places`:
 * the positions of those leases in the batch, counted from 1.
 */
function heldCte({ messages }: Tables, batch: Sql, lock: Sql): Sql {
  return sql`held AS (
    SELECT batch.*, applies FROM ${batch}, LATERAL (
      SELECT version = batch.version AS applies FROM ${messages} AS stored
      WHERE id = batch.id AND token = batch.token AND ${KNOWN_FORMAT}
        AND (version = batch.version OR same_version IS NOT TRUE) ${lock}
    ) AS matched
  )`;
}

/** Builds the CTE that inserts the `deadOccurrence` of each settlement that applies. */
function deadOccurrencesCte(
  { messages, columns }: Tables,
  settlements: readonly Settlement[],
): Sql {
  const rows = settlements.flatMap(({ deadOccurrence }, index) =>
    deadOccurrence ? [{ ...toStoredRow(deadOccurrence), settlement: index + 1 }] : [],
  );
  if (rows.length === 0) return NOTHING;
  return sql`, inserted AS (
    INSERT INTO ${messages} (${columns.stored})
    SELECT ${columns.stored} FROM ${unnest(rows, { ...columns.types, settlement: 'bigint' })}
    WHERE settlement IN (SELECT place FROM held WHERE applies)
    ON CONFLICT DO NOTHING
  )`;
}
