import type { Taking } from '../extension.js';
import { claimedFormats, Format, FORMAT, FORMATS, MET_FORMATS } from '../formats.js';
import { Standing } from '../record.js';
import { bytesPerTopic } from '../rules.js';
import { claimable, inFormat, kinds, KNOWN_FORMAT, unchanged } from '../sql/conditions.js';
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
import { among, arrayOf, DURABLY, withLockTimeout, unnest, wakeUpFor } from './fragments.js';

const LOCK = sql`FOR UPDATE SKIP LOCKED`;
const LEASE_TYPES = { id: 'text', token: 'text', version: 'text', same_version: 'boolean' };

/** A record that was replaced while it ran keeps its own progress, and comes at its own time. */
const SET_PROGRESS = join(
  PROGRESS_NAMES.map((name) => {
    const own = name === 'visible_at' ? 'due_at' : name;
    return raw(`${name} = CASE WHEN applies THEN held.${name} ELSE stored.${own} END`);
  }),
);

export function sizeIn({ extended }: Tables): Sql {
  const journal = extended ? sql`+ coalesce(octet_length(journal), 0)` : NOTHING;
  return sql`(coalesce(octet_length(payload), 0) ${journal})`;
}

/** A row's priority as a number. What is only met comes last, so that it uses up none of a quota. */
const RANK = raw(`CASE
  WHEN format = ${Format.high} THEN 0
  WHEN format = ${Format.low} THEN 2
  WHEN format IN (${MET_FORMATS.join(', ')}) THEN 3
  ELSE 1 END`);

/** The order in which a topic's records are claimed. */
export const IN_ORDER = sql`${RANK}, visible_at, id`;

/**
 * Selects the rows that it leases, as they were before, and those that it has met. With
 * `only`, it leases no other id.
 *
 * A cell is read with no lock, as a claim must meet it whoever else has it locked. An arrival that
 * is locked is passed over, or an app's open transaction would hold up all that is low.
 */
export function claiming(tables: Tables, claim: Claim, only?: string[]): Sql {
  const { messages, paused, columns } = tables;
  const [{ quotas }, size] = [claim, sizeIn(tables)];
  const chosen = only ? sql`AND id IN (${among(only)})` : NOTHING;
  const most = quotas.reduce((sum, { slots, ahead }) => sum + slots + ahead + 1, 0);
  const earliest = (format: number | Sql, limit: Sql) => sql`(
    SELECT ${columns.all} FROM ${messages} AS stored
    WHERE ${claimable(claim, sql`batch.topic`, format, among)} ${chosen}
    ORDER BY visible_at, id LIMIT ${limit} ${LOCK}
  )`;
  const formats = [
    ...Object.values(claimedFormats(claim)).flat(),
    ...(claim.met ? [Format.arrived] : []),
  ];
  const isMet = raw(`IN (${MET_FORMATS.join(', ')})`);
  const byRank = sql`PARTITION BY topic ORDER BY rank, visible_at, id`;
  // This is `prioritiesAfter`, in SQL.
  const waitsForArrival = raw(
    `format = ${Format.low} AND bool_or(format = ${Format.arrived}) OVER whole_topic`,
  );
  // One scan for all of them, as each that is written out takes as long to plan as a short claim to run.
  const others = sql`
    UNION ALL SELECT other.* FROM ${kinds(formats.filter((format) => format !== FORMAT))},
    LATERAL ${earliest(sql`kind`, sql`CASE WHEN kind ${isMet} THEN 1 ELSE slots + ahead END`)} AS other`;
  const cells = sql`
    UNION ALL (
      SELECT ${columns.all} FROM ${messages}
      WHERE ${inFormat(Format.cell)} AND topic = batch.topic AND visible_at <= ${claim.now}
      ORDER BY visible_at, id LIMIT 1
    )`;
  // The inner limit is unknown to the planner, which then reads the index in order and never sorts
  // a backlog. The outer one cuts nothing: it keeps the estimate too low for JIT compilation.
  // `past_quota` is `withinQuota` and `withinBytes`, in SQL. A length is known without the value.
  return sql`
    WITH due AS (
      SELECT slots, ahead, locked.*, ${RANK} AS rank
      FROM ${unnest(quotas, { topic: 'text', slots: 'bigint', ahead: 'bigint' })}, LATERAL (
        SELECT * FROM ${earliest(FORMAT, sql`slots + ahead`)} AS plain ${tables.extended ? others : NOTHING}
        ${tables.extended && claim.met ? cells : NOTHING}
      ) AS locked
      WHERE batch.topic NOT IN (${paused}) LIMIT ${most * tables.indexed([...formats, Format.cell]).length}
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
      WHERE format ${isMet} OR NOT (past_quota OR waits)
    ), leased AS (
      UPDATE ${messages} SET ${leasing(claim)}
      WHERE id = ANY(ARRAY(SELECT id FROM found WHERE NOT format ${isMet}))
    )
    SELECT ${columns.all} FROM found WHERE ${DURABLY} ORDER BY topic, place`;
}

/** Selects the rows that it leases, as they then are. */
export function taking(
  { messages, columns }: Tables,
  records: readonly RecordVersion[],
  claim: Taking,
): Sql {
  const starting = claim.behind ? NOTHING : sql`, key_standing = ${Standing.started}`;
  return sql`
    UPDATE ${messages} SET ${leasing(claim)}, format = ${Format.lined} ${starting}
    WHERE ${DURABLY} AND id = ANY(ARRAY(
      SELECT id FROM ${messages}
      WHERE ${unchanged(records, among)} AND (visible_at <= ${claim.now}) IS TRUE ${LOCK}
    ))
    RETURNING ${columns.all}`;
}

function leasing({ token, leaseEnd, turnEnd = leaseEnd }: Taking & Pick<Claim, 'turnEnd'>): Sql {
  const end = sql`CASE format WHEN ${raw(Format.turn)} THEN ${turnEnd}::bigint ELSE ${leaseEnd}::bigint END`;
  return sql`token = ${token}, lease_end = ${end}, visible_at = ${end},
    attempts = least(attempts, ${MAX_ATTEMPTS - 1}) + 1`;
}

/** Gives back whatever the claims with these tokens took. */
export function unclaiming(tables: Tables, tokens: readonly string[]): Sql {
  const { messages } = tables;
  const leased = (format: number) => sql`
    SELECT id FROM ${messages}
    WHERE ${inFormat(format)} AND lease_end IS NOT NULL AND token = ANY(${tokens}::text[]) ${LOCK}`;
  return sql`
    UPDATE ${messages}
    SET token = NULL, lease_end = NULL, visible_at = due_at, attempts = greatest(attempts, 1) - 1
    WHERE id = ANY(ARRAY(${tables.inEachFormat(leased, FORMATS)}))`;
}

// But for the acks, each statement below selects `places`: those of its leases whose token matched.

export function checking(tables: Tables, leases: readonly Lease[]): Sql {
  return sql`
    WITH ${held(tables, unnest(leases.map(toLeaseRow), LEASE_TYPES), NOTHING)}
    SELECT json_agg(place) AS places FROM held`;
}

export function renewing(tables: Tables, leases: readonly Lease[], until: number): Sql {
  return sql`
    WITH ${held(tables, unnest(leases.map(toLeaseRow), LEASE_TYPES), LOCK)}, renewed AS (
      UPDATE ${tables.messages}
      SET lease_end = greatest(lease_end, ${until}), visible_at = greatest(visible_at, ${until})
      WHERE id = ANY(ARRAY(SELECT id FROM held))
    )
    SELECT ${DURABLY}, json_agg(place) AS places FROM held`;
}

/** For one ack, as a key's messages send them: a statement that is quick to plan. */
export function acking({ messages }: Tables, { id, token, version }: Lease): Sql {
  return deleting(
    messages,
    sql`id = (
      SELECT id FROM ${messages}
      WHERE id = ${id} AND token = ${token} AND version = ${version} AND ${KNOWN_FORMAT} ${LOCK}
    )`,
  );
}

/** For many. It is quick as it locks no row first, and so a row that is locked fails it after `lockWait`. */
export function ackingAll({ messages }: Tables, leases: readonly Lease[], lockWait: number): Sql {
  const ids = arrayOf(
    leases.map(({ id }) => id),
    'text',
  );
  const fences = unnest(leases, { token: 'text', version: 'text' });
  return deleting(
    messages,
    sql`${withLockTimeout({ lockWait })} AND id = ANY(${ids})
      AND ((token, version) IN (SELECT token, version FROM ${fences}) AND ${KNOWN_FORMAT}) IS TRUE`,
  );
}

/** Selects `deleted`: the id and the token of each row. */
function deleting(messages: Sql, condition: Sql): Sql {
  return sql`
    WITH gone AS (DELETE FROM ${messages} WHERE ${DURABLY} AND ${condition} RETURNING id, token)
    SELECT json_agg(ARRAY[id, token COLLATE "C"]) AS deleted FROM gone`;
}

export function settling(
  { tables, channel }: { tables: Tables; channel: string },
  settlements: readonly Settlement[],
): Sql {
  const rows = settlements.map((settlement) =>
    Object.assign(
      toLeaseRow(settlement),
      settlement.leavesMark && { leaves_mark: true },
      settlement.progress && toProgressRow(settlement.progress),
    ),
  );
  const deletes = sql`applies AND held.due_at IS NULL`;
  const marks = settlements.some(({ leavesMark }) => leavesMark);
  const types = { ...LEASE_TYPES, ...PROGRESS_TYPES, ...(marks && { leaves_mark: 'boolean' }) };
  return sql`
    WITH ${held(tables, unnest(rows, types), LOCK)}, deleted AS (
      DELETE FROM ${tables.messages} WHERE id = ANY(ARRAY(SELECT id FROM held WHERE ${deletes}))
    ), changed AS (
      UPDATE ${tables.messages} AS stored SET ${SET_PROGRESS}, token = NULL, lease_end = NULL
        ${marks ? leavingMarks() : NOTHING}
      FROM held WHERE stored.id = held.id AND NOT (${deletes})
      RETURNING stored.topic, stored.visible_at
    ) ${deadOccurrences(tables, settlements)}
    SELECT ${DURABLY}, ${wakeUpFor(channel)}, json_agg(place) AS places FROM held`;
}

function leavingMarks(): Sql {
  const changes = Object.entries(markChanges()).map(
    ([name, value]) =>
      sql`, ${raw(name)} = CASE WHEN applies AND leaves_mark THEN ${value} ELSE stored.${raw(name)} END`,
  );
  return join(changes, '');
}

function toLeaseRow({ id, token, version, sameVersion }: Lease & Pick<Settlement, 'sameVersion'>) {
  return { id, token, version, same_version: sameVersion };
}

/** The leases of a batch whose token matches. `applies` is whether the version does too. */
function held({ messages }: Tables, batch: Sql, lock: Sql): Sql {
  return sql`held AS (
    SELECT batch.*, applies FROM ${batch}, LATERAL (
      SELECT version = batch.version AS applies FROM ${messages} AS stored
      WHERE id = batch.id AND token = batch.token AND ${KNOWN_FORMAT}
        AND (version = batch.version OR same_version IS NOT TRUE) ${lock}
    ) AS matched
  )`;
}

function deadOccurrences({ messages, columns }: Tables, settlements: readonly Settlement[]): Sql {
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
