import { createHash } from 'node:crypto';
import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import { FORMAT, MESSAGE_FORMATS } from '../formats.js';
import { DEAD, EXTENDED, FAILED, inFormat, RECURRING } from './conditions.js';
import { COLUMNS, type Columns } from './row.js';
import { join, NOTHING, quote, raw, sql, type Sql } from './sql.js';

/** The version of the tables' layout. Each record has a `format` of its own besides. */
const VERSION = 1;

/** PostgreSQL cuts a longer name short without a word, so two names could become one. */
const MAX_NAME_BYTES = 63;

/** How a database spells what differs between the layouts. */
export interface Dialect {
  /** Text that is compared byte by byte. */
  key: Sql;
  bytes: Sql;
  tableOptions: Sql;
  /** The `at` of `last_error`, or null. It must not fail on damaged text. */
  diedAt: Sql;
}

/** The table of messages, and the small one beside it for its version and the paused topics. */
export class Tables {
  readonly messages: Sql;
  readonly meta: Sql;
  /** It is made only when history is first kept. */
  readonly history: Sql;
  /** Selects the paused topics. */
  readonly paused: Sql;
  /** Whether the extension is known to be in place. Until then its records are only found by id. */
  extended = false;

  constructor(
    readonly name = 'pitstop',
    readonly schema?: string,
  ) {
    const prefix = schema === undefined ? '' : `${quote(schema)}.`;
    this.messages = raw(prefix + quote(this.nameOf('')));
    this.meta = raw(prefix + quote(this.nameOf('_meta')));
    this.history = raw(prefix + quote(this.nameOf('_history')));
    this.paused = sql`SELECT value FROM ${this.meta} WHERE name = 'paused'`;
  }

  get columns(): Columns {
    return this.extended ? COLUMNS.extended : COLUMNS.released;
  }

  /** Those of these formats that have their indexes. */
  indexed(formats: readonly number[]): readonly number[] {
    return this.extended ? formats : formats.filter((format) => format === FORMAT);
  }

  /** The rows of one select for each format, as each is a range of its own in an index. */
  inEachFormat(select: (format: number) => Sql, formats = MESSAGE_FORMATS): Sql {
    const parts = this.indexed(formats).map(
      (format) => sql`SELECT * FROM (${select(format)}) AS part`,
    );
    return join(parts, ' UNION ALL ');
  }

  /** The name of the table, or of something that belongs to it. */
  nameOf(suffix: string): string {
    if (Buffer.byteLength(this.name + suffix) <= MAX_NAME_BYTES) return this.name + suffix;
    const tail = `_${digest(this.name)}${suffix}`;
    const head = Array.from(this.name);
    while (Buffer.byteLength(head.join('') + tail) > MAX_NAME_BYTES) head.pop();
    return head.join('') + tail;
  }

  quoted(suffix: string): Sql {
    return raw(quote(this.nameOf(suffix)));
  }

  /** The statements that create whatever is missing. */
  create({ key, bytes, tableOptions }: Dialect): Sql[] {
    const inOrder = sql`ON ${this.messages} (topic, visible_at, id) WHERE ${inFormat(FORMAT)}`;
    return [
      sql`CREATE TABLE IF NOT EXISTS ${this.messages} (
        format integer NOT NULL,
        attempts integer NOT NULL,
        due_at bigint NOT NULL,
        visible_at bigint NOT NULL,
        lease_end bigint,
        remaining bigint,
        first_tried_at bigint,
        id ${key} NOT NULL PRIMARY KEY,
        topic ${key} NOT NULL,
        version text NOT NULL,
        token text,
        schedule text,
        retry text,
        schedule_id text,
        trace text,
        last_error text,
        payload ${bytes}
      ) ${tableOptions}`,
      sql`CREATE INDEX IF NOT EXISTS ${this.quoted('_next')} ${inOrder}`,
      // For operators' queries. A waiting message is in neither, so a store pays for neither.
      sql`CREATE INDEX IF NOT EXISTS ${this.quoted('_leased')} ${inOrder} AND lease_end IS NOT NULL`,
      sql`CREATE INDEX IF NOT EXISTS ${this.quoted('_dead')} ${inOrder} AND ${DEAD}`,
      sql`CREATE TABLE IF NOT EXISTS ${this.meta} (
        name text NOT NULL,
        value ${key} NOT NULL,
        PRIMARY KEY (name, value)
      )`,
      sql`INSERT INTO ${this.meta} VALUES ('version', ${String(VERSION)}) ON CONFLICT DO NOTHING`,
    ];
  }

  /** The columns that a store of the first release lacks, by name. */
  addedColumns({ key, bytes }: Dialect): Record<string, Sql> {
    return {
      key,
      key_place: key,
      key_standing: sql`integer`,
      terms: sql`text`,
      summary: sql`text`,
      journal: bytes,
      report: bytes,
    };
  }

  /** The indexes that it lacks, by name. A plain one-off has an entry in none of them, until it fails. */
  addedIndexes({ diedAt }: Dialect, manner = NOTHING): Map<string, Sql> {
    const inOrder = sql`(format, topic, visible_at, id) WHERE ${EXTENDED}`;
    const indexes = {
      _extended: inOrder,
      _taken: sql`${inOrder} AND lease_end IS NOT NULL`,
      _keyed: sql`(key, topic, key_standing, key_place) WHERE key IS NOT NULL`,
      _recurring: sql`(topic, visible_at, id) WHERE ${RECURRING}`,
      _failed: sql`(topic, visible_at, id) WHERE ${FAILED}`,
      _died: sql`((${diedAt}), id) WHERE ${DEAD}`,
    };
    return new Map(
      Object.entries(indexes).map(([suffix, on]) => [
        this.nameOf(suffix),
        sql`CREATE INDEX ${manner} IF NOT EXISTS ${this.quoted(suffix)} ON ${this.messages} ${on}`,
      ]),
    );
  }

  selectVersions(): Sql {
    return sql`SELECT value FROM ${this.meta} WHERE name = 'version'`;
  }

  refuseNewer(versions: readonly { value: string }[]): void {
    const newer = versions.find(({ value }) => Number(value) > VERSION);
    if (!newer) return;
    throw new PitstopError(
      'PITSTOP_NEWER_FORMAT',
      `The table ${show(this.name)} has version ${Number(newer.value)}, and this release of ` +
        `Pitstop knows only version ${VERSION}. Upgrade nestjs-pitstop.`,
    );
  }

  /** For a table of the same name that is someone else's. */
  unusable(cause: Error): PitstopError {
    return new PitstopError(
      'PITSTOP_SETUP',
      `Pitstop cannot set up the table ${show(this.name)}: ${cause.message}. ` +
        'It needs a table of its own: name one with the "collection" option.',
      { cause },
    );
  }
}

export function digest(text: string): string {
  return createHash('sha256').update(text).digest('hex').slice(0, 16);
}
