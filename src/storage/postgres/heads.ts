// The SQL for scans that begin at a floor. scan-floors.ts explains why they do.
import { DUE_FORMATS, FORMAT } from '../formats.js';
import { formatsTable, inFormat } from '../sql/conditions.js';
import { NOTHING, raw, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { unnest } from './fragments.js';

/** A position in the index of one topic and format: a `visible_at` and an id. */
export type Floor = [visibleAt: number, id: string];
/** The floors of one topic, by format. */
export type Floors = Record<number, Floor>;

/** The first live row of one topic and format. */
export interface Head {
  topic: string;
  format: number;
  floor: Floor;
  paused: boolean;
}

export interface HeadsRow {
  heads: Head[] | null;
  /** How many milliseconds the server has spent on the statement. */
  took: number;
}

/**
 * Returns a function that builds the condition for the rows at or above a format's floor. The
 * statement must have the table `batch`, whose rows have the order of `floors`.
 */
export function aboveFloors(floors: readonly Floors[]): (format: number | Sql) => Sql {
  const json = JSON.stringify(floors);
  return (format) => {
    const name = typeof format === 'number' ? raw(format) : format;
    const floor = sql`${json}::jsonb -> (batch.place::integer - 1) -> ${name}::text`;
    return sql`(visible_at, id) >= ((${floor} ->> 0)::bigint, (${floor} ->> 1) COLLATE "C")`;
  };
}

/** Builds the statement that selects one `HeadsRow`, with the heads that are visible by `until`. */
export function headsStatement(
  tables: Tables,
  topics: readonly string[],
  floors: readonly Floors[],
  until: number,
): Sql {
  const isAbove = aboveFloors(floors);
  const first = (format: number | Sql) => sql`(
    SELECT format, visible_at, id FROM ${tables.messages}
    WHERE ${inFormat(format)} AND topic = batch.topic AND ${isAbove(format)} AND visible_at <= ${until}
    ORDER BY visible_at, id LIMIT 1
  )`;
  const kinds = formatsTable(DUE_FORMATS.filter((format) => format !== FORMAT));
  const others = sql`UNION ALL SELECT other.* FROM ${kinds}, LATERAL ${first(sql`kind`)} AS other`;
  const batch = unnest(
    topics.map((topic) => ({ topic })),
    { topic: 'text' },
  );
  return sql`
    SELECT json_agg(json_build_object(
        'topic', batch.topic, 'format', format, 'floor', json_build_array(visible_at, id),
        'paused', batch.topic IN (${tables.paused})
      )) AS heads,
      (extract(epoch FROM clock_timestamp() - statement_timestamp()) * 1000)::integer AS took
    FROM ${batch}, LATERAL (${first(FORMAT)} ${tables.extended ? others : NOTHING}) AS head`;
}

/** Builds the statement that selects `dead`, the server's estimate of the table's dead rows. */
export function deadRowsStatement({ messages }: Tables): Sql {
  return sql`SELECT pg_stat_get_dead_tuples(to_regclass(${messages.render(String).text})) AS dead`;
}
