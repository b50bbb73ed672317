import type { Deadline } from '../core/deadline.js';
import { PitstopError } from '../core/errors.js';
import type { Terms } from '../core/terms/terms.js';
import type { Entry, Summary } from './journal.js';
import type { MessageRecord, RecordVersion, Ties } from './record.js';

/**
 * The optional methods of the contract, which everything but plain messages needs. A backend
 * implements all of them or none. If it implements them, its other methods must also handle every
 * `Format`, and every field of `MessageRecord` and `Filter`.
 */
export interface Extension {
  /**
   * Resolves once the store has the columns and indexes for records that are not `plain`. Pitstop
   * calls it before it puts such a record.
   */
  extend(deadline?: Deadline): Promise<void>;
  /**
   * Returns the records in `range` without their payloads, even of a paused topic. It must read
   * them from an index: its cost must not grow with the number of records beyond `limit`.
   */
  peek(range: Range, deadline?: Deadline): Promise<Outline[]>;
  /**
   * Writes `mark.set` to each of these records that still has the given version, and whose
   * `visibleAt` is in the range of `mark`. It may skip a record that is locked. Returns how many
   * records it updated.
   */
  mark(records: readonly RecordVersion[], mark: Mark, deadline?: Deadline): Promise<number>;
  /**
   * Leases each of these records that still has the given version and is due, with the same write
   * as `claim`. Also sets its `format` to `Format.lined` and, unless `claim.behind` is set, its
   * `standing` to `Standing.started`.
   *
   * Returns the leased records as they are after that write. It need not check whether the topic is
   * paused, nor limit the bytes of the payloads.
   */
  take(
    records: readonly RecordVersion[],
    claim: Taking,
    deadline?: Deadline,
  ): Promise<MessageRecord[]>;
  /**
   * Compare-and-set for a cell. If the version that is stored under `id` is `seen`, writes `cell`
   * there, or deletes the record if `cell` is `null`. A `seen` of `null` requires that nothing is
   * stored under `id`. Returns whether `seen` matched. Pitstop reads cells with `get`.
   */
  swap(
    id: string,
    seen: string | null,
    cell: MessageRecord | null,
    deadline?: Deadline,
  ): Promise<boolean>;
  /**
   * Applies each amendment whose conditions the stored record still meets, and sends a wake-up for
   * each that sets `visibleAt`. No id occurs twice. Returns, in the order of `amendments`, whether
   * each was applied. If the backend cannot tell, the result is `false`.
   */
  amend(
    amendments: readonly Amendment[],
    session?: unknown,
    deadline?: Deadline,
  ): Promise<boolean[]>;
  /**
   * Returns up to `query.limit` of the dead messages that have a `lastError`, in descending order
   * of `lastError.at` and then of id. `toDeath` converts each.
   */
  deaths(query: DeathQuery, deadline?: Deadline): Promise<Death[]>;
}

/**
 * A write that appends to the journal of a record and sets some of its fields. It applies only if
 * `version`, `token` and any `seen` match the stored record.
 */
export interface Amendment extends RecordVersion {
  /** The token that the record must have. `null` requires that it has none. */
  token: string | null;
  /**
   * If this is given, the record must still have this `summary`, as identified by its `revision`.
   * `null` requires that it has no summary.
   */
  seen?: Summary | null;
  /**
   * A hint that `set.format` is only the format that was read, so that a format that has changed
   * since should be left as it is. A backend may ignore it.
   */
  keepsFormat?: boolean;
  /** The entries to append, in order. There may be none. */
  entries: readonly Entry[];
  /** The fields to write. A field that is not given keeps its stored value. */
  set: Pick<MessageRecord, 'format' | 'summary' | 'report'> & {
    /** If this is given, also set `lastError` to `null`. */
    attempts?: number;
    /** If this is given, also end any lease: set `token` and `leaseEnd` to `null`. */
    visibleAt?: number;
  };
}

/** The arguments of one `swap`, for `swapMany`. `seen` and `cell` are never both `null`. */
export type Swap = { id: string } & (
  { seen: string; cell: MessageRecord | null } | { seen: null; cell: MessageRecord }
);

export interface DeathQuery {
  topic?: string;
  /**
   * The last death of the previous page. Return only older deaths, and those of the same time with
   * a lower id.
   */
  below?: Pick<Death, 'at' | 'id'>;
  limit: number;
}

/** A dead message in short. `message` and `at` come from its `lastError`. */
export type Death = Pick<MessageRecord, 'id' | 'topic' | 'scheduleId'> & {
  message: string;
  at: number;
};

/** Converts a dead record to the form that `deaths` returns. */
export function toDeath(
  record: Pick<MessageRecord, 'id' | 'topic' | 'scheduleId' | 'lastError'>,
): Death {
  const { id, topic, scheduleId, lastError } = record;
  return {
    id,
    topic,
    scheduleId,
    message: String(lastError?.message),
    at: Number(lastError?.at) || 0,
  };
}

/** The records that `peek` must return. */
export type Range =
  /**
   * The first `limit` messages of each of these keys, sorted by `standing` and then by `place`.
   * Messages whose standing is `aside` are left out.
   */
  | { topic: string; keys: readonly string[]; limit: number }
  /**
   * The first `limit` records of these formats taken together, sorted by `visibleAt` and id. With
   * `downFrom`, only records with `visibleAt <= downFrom`, in descending order.
   */
  | { topic: string; formats: readonly number[]; limit: number; downFrom?: number }
  /** The records with these ids, in any order. */
  | { ids: readonly string[] };

/** A record without its payload, as `peek` returns it. */
export type Outline = Pick<
  MessageRecord,
  'id' | 'format' | 'topic' | 'version' | 'dueAt' | 'visibleAt' | 'attempts' | 'leaseEnd'
> &
  Pick<MessageRecord, 'key' | 'place' | 'standing'> & {
    /** The approximate size of the payload, in bytes. */
    size: number;
  };

/** The update that the method `mark` makes. It has nothing to do with `Format.mark`. */
export interface Mark {
  /** Update only records with `from <= visibleAt <= to`. */
  from: number;
  to: number;
  /**
   * Whether to skip a record whose standing is `aside`. If such a record became `lined`, neither a
   * claim nor a read of its line would find it again.
   */
  exceptAside?: boolean;
  /**
   * The fields to write. A field that is not given keeps its stored value, and `terms: null`
   * removes the stored terms.
   */
  set: { format?: number; standing?: number; terms?: Terms | null };
}

/** The lease that `take` sets. All fields but `behind` mean the same as in a `Claim`. */
export interface Taking {
  token: string;
  now: number;
  leaseEnd: number;
  passOver?: (record: RecordVersion & { topic: string }, refusal?: unknown) => void;
  /**
   * Whether other messages are ahead of these in their lines. If so, leave each `standing` as it
   * is, and skip a record whose standing is `aside`, for the reason given at `Mark.exceptAside`.
   */
  behind?: boolean;
}

/** Identifies a line: the messages of one topic and key. */
export interface Line {
  topic: string;
  key: string;
}

/**
 * The callback through which `remove` and `removeMany` report what they have deleted. For each
 * deleted record, call `tiesOf`, and pass its result unless that is `undefined`.
 *
 * Give `tiesOf` the record as it was at the moment of its deletion, and not as an earlier read
 * found it. Report a deleted record even if the method then fails for other records.
 */
export type Freed = (ties: Ties) => void;

const EXTENSION_METHODS = ['extend', 'peek', 'mark', 'take', 'swap', 'amend', 'deaths'] as const;

/** Returns whether a backend implements all of `Extension`. */
export function isExtensible<S extends Partial<Extension>>(storage: S): storage is S & Extension {
  return EXTENSION_METHODS.every((method) => storage[method]);
}

/**
 * Returns the backend if it implements `Extension`, and otherwise throws an error that names the
 * missing methods. `feature` is the subject of the error's sentence.
 */
export function extensionOf<S extends Partial<Extension>>(
  storage: S,
  feature: string,
): S & Extension {
  if (isExtensible(storage)) return storage;
  const lacking = EXTENSION_METHODS.filter((method) => !storage[method]).map(
    (method) => `\`${method}\``,
  );
  throw new PitstopError(
    'PITSTOP_SETUP',
    `${feature} needs the extended format, and this backend has no ${lacking.join(', ')}.`,
  );
}

/** Converts a record, whose payload has about `size` bytes, to the form that `peek` returns. */
export function toOutline(record: Omit<Outline, 'size'>, size: number): Outline {
  const { id, format, topic, version, dueAt, visibleAt, attempts, leaseEnd, key, place, standing } =
    record;
  const outline = { id, format, topic, version, dueAt, visibleAt, attempts, leaseEnd, size };
  return key === undefined ? outline : Object.assign(outline, { key, place, standing });
}
