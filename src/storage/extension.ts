import type { Deadline } from '../core/deadline.js';
import { PitstopError } from '../core/errors.js';
import type { Entry, Summary } from './journal.js';
import type { MessageRecord, Ties } from './record.js';
import type { Claim, MovedProgress, PitstopStorage, RecordVersion } from './storage.js';

/**
 * The steps that all but plain messages rest on. A backend has all of them or none. With them, each
 * of its other steps knows all of `Format`, and all the fields of `MessageRecord` and `Filter`.
 */
export interface Extension {
  /** Resolves once the store is ready for records that are not `plain`. It is called before one is put. */
  extend(deadline?: Deadline): Promise<void>;
  /** Reads an indexed range with no payloads. Its cost must not grow with what lies beyond `limit`. */
  peek(range: Range, deadline?: Deadline): Promise<Outline[]>;
  /**
   * Changes the records that still have these versions. It may pass over one that is locked.
   * Gives how many it changed.
   */
  mark(records: readonly RecordVersion[], mark: Mark, deadline?: Deadline): Promise<number>;
  /**
   * As `claim`, for those of these records that still have these versions and are visible. Also
   * makes each `lined` and `started`. It need not look at pauses or bytes.
   */
  take(
    records: readonly RecordVersion[],
    claim: Taking,
    deadline?: Deadline,
  ): Promise<MessageRecord[]>;
  /**
   * Writes a `cell`, or with `null` deletes it, if its version is `seen`. A `seen` of `null` stands
   * for no cell. Gives whether it did. `get` reads one.
   */
  swap(
    id: string,
    seen: string | null,
    cell: MessageRecord | null,
    deadline?: Deadline,
  ): Promise<boolean>;
  /**
   * Adds to the journals of the records that still match, and sends a wake-up for each `visibleAt`.
   * Gives, in order, whether it did, or `false` if it cannot tell. No id comes twice.
   */
  amend(
    amendments: readonly Amendment[],
    session?: unknown,
    deadline?: Deadline,
  ): Promise<boolean[]>;
  /** Reads the dead that have a `lastError`, by its time and then by id, from the highest down. */
  deaths(query: DeathQuery, deadline?: Deadline): Promise<Death[]>;
}

export interface Amendment extends RecordVersion {
  /** It must match, as the version must. */
  token: string | null;
  /** If it is given, the record's `summary` must be this one still. `null` stands for none. */
  seen?: Summary | null;
  entries: readonly Entry[];
  set: Pick<MessageRecord, 'format' | 'summary' | 'report'> & {
    /** Also clears `lastError`. */
    attempts?: number;
    /** Also ends any lease. */
    visibleAt?: number;
  };
}

export interface DeathQuery {
  topic?: string;
  /** Only those that come after this one, in that order. */
  below?: Pick<Death, 'at' | 'id'>;
  limit: number;
}

/** `message` and `at` are those of its `lastError`. */
export type Death = Pick<MessageRecord, 'id' | 'topic' | 'scheduleId'> & {
  message: string;
  at: number;
};

/** A dead record, as `deaths` gives it. */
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

export type Range =
  /** The first of each key that are not `aside`, by `standing` and then `place`. */
  | { topic: string; keys: readonly string[]; limit: number }
  /** The first of these formats together, by `visibleAt` and id; or backwards, from that time down. */
  | { topic: string; formats: readonly number[]; limit: number; downFrom?: number }
  /** In any order. */
  | { ids: readonly string[] };

export type Outline = Pick<
  MessageRecord,
  'id' | 'format' | 'topic' | 'version' | 'dueAt' | 'visibleAt' | 'attempts' | 'leaseEnd'
> &
  Pick<MessageRecord, 'key' | 'place' | 'standing'> & {
    /** About the bytes of its payload. */
    size: number;
  };

export interface Mark {
  /** Only where `visibleAt` is in this range, both ends included. */
  from: number;
  to: number;
  set: Pick<MovedProgress, 'format' | 'standing' | 'terms'>;
}

export interface Taking extends Pick<Claim, 'token' | 'now' | 'leaseEnd' | 'passOver'> {
  /** The records are behind others of their keys, so each keeps its `standing`. */
  behind?: boolean;
}

/** The messages of one topic and key. */
export interface Line {
  topic: string;
  key: string;
}

/**
 * To call for each record that a step deletes, with what `tiesOf` gives, if anything. Give `tiesOf`
 * the record as it was at its deletion, and call this also if the step then fails for other records.
 */
export type Freed = (ties: Ties) => void;

const STEPS = ['extend', 'peek', 'mark', 'take', 'swap', 'amend', 'deaths'] as const;

export function isExtensible(storage: PitstopStorage): storage is PitstopStorage & Extension {
  return STEPS.every((step) => storage[step]);
}

/** `feature` begins the sentence of the error. */
export function extensionOf(storage: PitstopStorage, feature: string): PitstopStorage & Extension {
  if (isExtensible(storage)) return storage;
  const lacking = STEPS.filter((step) => !storage[step]).map((step) => `\`${step}\``);
  throw new PitstopError(
    'PITSTOP_SETUP',
    `${feature} needs the extended format, and this backend has no ${lacking.join(', ')}.`,
  );
}

/** A record whose payload has about `size` bytes, as `peek` gives it. */
export function toOutline(record: Omit<Outline, 'size'>, size: number): Outline {
  const { id, format, topic, version, dueAt, visibleAt, attempts, leaseEnd, key, place, standing } =
    record;
  const outline = { id, format, topic, version, dueAt, visibleAt, attempts, leaseEnd, size };
  return key === undefined ? outline : Object.assign(outline, { key, place, standing });
}
