import { createHash } from 'node:crypto';
import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import { FORMAT, MESSAGE_FORMATS } from '../formats.js';
import { DEAD, EXTENDED, FAILED, inFormat, RECURRING } from './conditions.js';
import { COLUMNS, type Columns } from './row.js';
import { join, NOTHING, quote, raw, sql, type Sql } from './sql.js';

/** The version of the tables' layout. It is separate from the `format` of each record. */
const VERSION = 1;

/** PostgreSQL silently truncates a longer identifier, so two different names could collide. */
const MAX_NAME_BYTES = 63;

/** The parts of the tables' definitions that differ between SQLite and PostgreSQL. */
export interface Dialect {
  /** The column type for text that is compared byte by byte. */
  key: Sql;
  bytes: Sql;
  tableOptions: Sql;
  /** An expression for the `at` of `last_error`, or null. It must not fail on damaged text. */
  diedAt: Sql;
  /** An aggregate that joins the `entries` of the journal table's rows, in order of `position`. */
  joinedParts: Sql;
}

/**
 * The names and definitions of one store's tables: the messages, the history, the parts of long
 * journals, and a small `meta` table for the layout's version and the paused topics.
 */
export class Tables {
  readonly messages: Sql;
  readonly meta: Sql;
  /** The history table is created only when history is first kept. */
  readonly history: Sql;
  /** The journal table is created only when a journal first becomes long. */
  readonly journal: Sql;
  /** Selects the paused topics. */
  readonly paused: Sql;
  /**
   * Whether this process knows that the table has the extension. Until it does, records that are
   * not plain are found only by id.
   */
  extended = false;

  constructor(
    readonly name = 'pitstop',
    readonly schema?: string,
  ) {
    this.messages = this.qualified('');
    this.meta = this.qualified('_meta');
    this.history = this.qualified('_history');
    this.journal = this.qualified('_journal');
    this.paused = sql`SELECT value FROM ${this.meta} WHERE name = 'paused'`;
  }

  get columns(): Columns {
    return this.extended ? COLUMNS.extended : COLUMNS.base;
  }

  /** Filters `formats` to the ones that have indexes. Without the extension, only `plain` does. */
  indexed(formats: readonly number[]): readonly number[] {
    return this.extended ? formats : formats.filter((format) => format === FORMAT);
  }

  /**
   * Builds a `UNION ALL` of one select for each indexed format, because each format is a separate
   * range of an index.
   */
  inEachFormat(select: (format: number) => Sql, formats = MESSAGE_FORMATS): Sql {
    const parts = this.indexed(formats).map(
      (format) => sql`SELECT * FROM (${select(format)}) AS part`,
    );
    return join(parts, ' UNION ALL ');
  }

  /**
   * Returns the table's name with a suffix, for a related table or an index. A name that would be
   * too long is shortened, and gets a hash that keeps it unique.
   */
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

  /** Like `quoted`, with the schema if there is one. */
  qualified(suffix: string): Sql {
    const prefix = this.schema === undefined ? '' : `${quote(this.schema)}.`;
    return raw(prefix + quote(this.nameOf(suffix)));
  }

  /** Builds the statements that create any missing tables and indexes, without the extension. */
  create(dialect: Dialect): Sql[] {
    const { key, bytes, tableOptions } = dialect;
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
      // These two indexes serve operators' queries. A message that is neither leased nor dead has
      // no entry in them, so they add no cost to storing one.
      sql`CREATE INDEX IF NOT EXISTS ${this.quoted('_leased')} ${inOrder} AND lease_end IS NOT NULL`,
      sql`CREATE INDEX IF NOT EXISTS ${this.quoted('_dead')} ${inOrder} AND ${DEAD}`,
      ...this.createMeta(dialect),
    ];
  }

  /** Builds the part of `create` that does not touch the messages table. */
  createMeta({ key }: Dialect): Sql[] {
    return [
      sql`CREATE TABLE IF NOT EXISTS ${this.meta} (
        name text NOT NULL,
        value ${key} NOT NULL,
        PRIMARY KEY (name, value)
      )`,
      sql`INSERT INTO ${this.meta} VALUES ('version', ${String(VERSION)}) ON CONFLICT DO NOTHING`,
    ];
  }

  /**
   * Returns the types of the extension's columns, by name. A table that 0.1.0 created lacks them.
   */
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

  /**
   * Returns the statements that create the extension's indexes, by index name. A plain message with
   * no schedule has no entry in any of them until it fails.
   */
  addedIndexes({ diedAt }: Dialect, modifier = NOTHING): Map<string, Sql> {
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
        sql`CREATE INDEX ${modifier} IF NOT EXISTS ${this.quoted(suffix)} ON ${this.messages} ${on}`,
      ]),
    );
  }

  selectVersions(): Sql {
    return sql`SELECT value FROM ${this.meta} WHERE name = 'version'`;
  }

  throwIfNewer(versions: readonly { value: string }[]): void {
    const newer = versions.find(({ value }) => Number(value) > VERSION);
    if (!newer) return;
    throw new PitstopError(
      'PITSTOP_NEWER_FORMAT',
      `The table ${show(this.name)} has version ${Number(newer.value)}, and this release of ` +
        `Pitstop knows only version ${VERSION}. Upgrade nestjs-pitstop.`,
    );
  }

  /** Returns the error for an existing table that has this name but is not Pitstop's. */
  unusableError(cause: Error): PitstopError {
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
