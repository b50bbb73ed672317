import type { Deadline } from '../core/deadline.js';
import type { Payload } from '../core/message/bson.js';
import type { Schedule } from '../core/schedule/schedule.js';
import type { Terms } from '../core/terms/terms.js';
import type { Extension, Freed, Swap } from './extension.js';
import type { FinerCounts } from './finer-counts.js';
import type { HandlerTransaction, OpenInApp } from './handler-transaction.js';
import type { HistoryStorage } from './history.js';
import type {
  BriefRecord,
  MessageRecord,
  MessageState,
  Priority,
  Progress,
  RecordVersion,
  Ties,
} from './record.js';

export type { RecordVersion };

/**
 * The contract that a backend implements. `storageConformance` in `nestjs-pitstop/testing` tests a
 * backend against it. These rules apply to every method:
 *
 * - A write must be atomic for each record, though not for its whole batch. It must be durable by
 *   the time the method resolves.
 * - Times are epoch milliseconds, and are passed as arguments. A backend reads its own clock only
 *   in the method `now`. `NEVER`, the `visibleAt` of a dead message, is an ordinary number: the
 *   start of 9999-12-31 in UTC.
 * - A `session` is an open transaction of the database, in which the method must do its work.
 * - A `deadline` says how long the request may take, and a backend may ignore it. Pitstop stops
 *   waiting when the deadline has passed, but only the backend can cancel the work on the server
 *   and free the connection. A request in a `session` has no deadline. Pitstop waits for `open`,
 *   `revive` and `removeMany` for as long as they take.
 * - A `Deadline` offers `serverTime()`, the timeout to set on the server; `signal`, which aborts
 *   when the time is up; `within(work)`, which rejects at that moment; and `lockWait`, how long to
 *   wait for a locked record. `progressed()` restarts the countdown after each part of a long
 *   operation, and `explain(cause)` adds a likely cause to the error of a timeout.
 * - Only `put`, `get` and `remove` see a record whose `format` the backend does not know. Every
 *   other method must act as if that record were not there. A backend knows only `FORMAT`, unless
 *   it implements `Extension`. Either way, `put` needs no check of the stored format: it follows
 *   `planPut`, which refuses a format outside `FORMATS`, the list of all that this release knows,
 *   whatever the backend itself knows.
 *
 * A method may reject with the database's own error. Two other errors tell Pitstop more:
 *
 * - Throw `new UnfinishedBatch(hindrance, results, cause)` if a batch of writes stops part-way, or
 *   has waited `deadline.lockWait` for a lock. `hindrance` is `'locked'`, `'refused'` (the database
 *   rejected some record) or `'outage'` (the response was lost). `results` is the array that the
 *   method would return, with `undefined` for each write that is not known to be done. `cause` is
 *   the database's error. This is optional: any other error counts as a refusal of the whole batch,
 *   or as an outage if a probe fails too.
 * - Throw `new PitstopValidationError(message)`, before writing anything, for a mistake of the app:
 *   invalid options of the backend, or a `session` that the backend cannot use.
 */
export interface PitstopStorage extends Partial<Extension> {
  /**
   * Connects, and creates any table, collection or index that is missing. It must be safe for
   * several processes to call this at the same time.
   */
  open(deadline?: Deadline): Promise<void>;
  /**
   * Closes the connections that `open` made, but not one that was borrowed from the app. It must be
   * safe to call this twice, or without `open`.
   */
  close(): Promise<void>;
  /** Returns the time on the database's clock, in whole epoch milliseconds. */
  now(deadline?: Deadline): Promise<number>;

  /**
   * Stores a batch of records, and returns one result for each, in the order of `puts`. No id
   * occurs twice in a batch.
   *
   * For each put, read the record that is stored under its id, call `planPut`, do what the plan
   * says, and return the plan as the result. Write only if the stored record still has the `terms`
   * and the `summary` that `planPut` saw. Otherwise read it and plan again.
   *
   * A record with a `key` must not become readable before an earlier record of the batch that has
   * the same key.
   */
  put(
    puts: readonly Put[],
    now: number,
    session?: unknown,
    deadline?: Deadline,
  ): Promise<PutResult[]>;
  /**
   * Deletes the records with these ids, in whatever state they are, and calls `freed` with the ties
   * of each. Returns, in the order of `ids`, whether each record existed. See `keepsResults` for
   * the meaning of `now`.
   */
  remove(
    ids: readonly string[],
    session?: unknown,
    deadline?: Deadline,
    freed?: Freed,
    now?: number,
  ): Promise<boolean[]>;
  /**
   * Leases the due records (`visibleAt <= now`) of each topic in `claim.quotas`, earliest first,
   * and none of a paused topic. To lease a record, set its `token`, set its `leaseEnd` and
   * `visibleAt` to the end of the lease, and add one to its `attempts`.
   *
   * Returns the records as they are after that write, with those of each topic in the order in
   * which they were chosen. A claim may lease fewer records than it could, to avoid contending with
   * another process. It should stop at about 16 MiB of payloads (see `withinBytes`).
   *
   * With `Extension`, lease the `claimedFormats` of a topic one priority after another. Lease
   * nothing of priority `low` in a topic for which this claim has reported an arrival to
   * `claim.met` (see `prioritiesAfter`).
   */
  claim(claim: Claim, deadline?: Deadline): Promise<MessageRecord[]>;
  /** Set this to `true` if `claim` skips the records of `Claim.except`. */
  readonly claimsExcept?: boolean;
  /**
   * Extends leases. On each record that still has the lease's token, whatever its version, raises
   * both `leaseEnd` and `visibleAt` to the given `leaseEnd`. Neither field may move back. Returns,
   * in the order of `leases`, whether each token matched.
   */
  renew(leases: readonly Lease[], leaseEnd: number, deadline?: Deadline): Promise<boolean[]>;
  /**
   * Returns, in the order of `leases`, whether each record still has the lease's token, whatever
   * its version. Writes nothing.
   */
  held(leases: readonly Lease[], deadline?: Deadline): Promise<boolean[]>;
  /**
   * Ends leases, and stores the outcomes of their deliveries. For each settlement:
   *
   * - If both the token and the version match, apply the settlement, and clear `token` and
   *   `leaseEnd`.
   * - If only the token matches, the message was replaced while it ran. Set `visibleAt` to the
   *   stored `dueAt`, clear `token` and `leaseEnd`, and change nothing else.
   * - If the token does not match, write nothing.
   *
   * Returns, in the order of `settlements`, whether each token matched. If a record that was to be
   * deleted is gone, and the backend cannot tell who deleted it, the result is `true`. It must be
   * safe to repeat the call after an error.
   */
  settle(settlements: readonly Settlement[], deadline?: Deadline): Promise<boolean[]>;
  /**
   * Returns the earliest `visibleAt` of each of these topics, or of every topic if `topics` is not
   * given. Leaves out a topic that is paused, is empty or has only dead messages. With `Extension`,
   * it looks at the `DUE_FORMATS`. Its cost must not grow with the number of messages.
   * A backend may ignore `lookAhead`.
   */
  nextDue(
    topics?: readonly string[],
    deadline?: Deadline,
    lookAhead?: LookAhead,
  ): Promise<Map<string, number>>;
  /**
   * Calls `wake` whenever a write by any process may have made a record claimable: a `put`, a
   * settlement that does not delete its record, a `move`, a `revive`, an `amend` that sets
   * `visibleAt`, or the resume of a topic. Also calls `wake({})` as soon as it is listening.
   *
   * Resolves when `signal` aborts, or at once if this server cannot push notifications. Rejects
   * when the connection breaks, or has not answered for `timeout` milliseconds. Pitstop then calls
   * it again.
   */
  watch?(wake: (wakeUp: WakeUp) => void, signal: AbortSignal, timeout?: number): Promise<void>;
  /**
   * Creates again anything that `open` created and that has since been dropped. Returns `true` if
   * the store has been lost or exchanged for another since the last call, and so may lack the
   * declared schedules.
   */
  repair?(deadline?: Deadline): Promise<boolean>;
  /**
   * Rejects with a `PitstopError` of the code `PITSTOP_SETUP`, which says what to grant, if the
   * database would refuse this client a request that delivery needs. It changes no record. Pitstop
   * calls it before a process first delivers, and never in a process that only stores or reads.
   */
  checkRights?(keepsHistory: boolean, deadline?: Deadline): Promise<void>;
  /**
   * Returns the session of the transaction that the calling code runs in, if there is one. Pitstop
   * uses it for a call that passes no `session`.
   */
  currentSession?(): object | undefined;
  /** Present only on a backend that can commit a handler's writes together with its ack. */
  transactions?: Transactions;
  /** Present only on a backend that can keep history. */
  readonly history?: HistoryStorage;

  /**
   * Returns the record with this id, or `null` if there is none. Pitstop passes a `session` only to
   * a backend with `Extension`.
   */
  get(id: string, deadline?: Deadline, session?: unknown): Promise<MessageRecord | null>;
  /**
   * Like `get`, but reads neither the payload, nor `journal`, nor `report`. Pitstop uses it where
   * many children each need a few facts about a large parent. Without it, Pitstop calls `get`.
   */
  getBrief?(id: string, deadline?: Deadline, session?: unknown): Promise<BriefRecord | null>;
  /**
   * Returns the records with these ids, in any order. Pitstop passes only the ids of internal
   * records. Without it, Pitstop calls `peek`, and then `get` for each record that it found.
   */
  getMany?(ids: readonly string[], deadline?: Deadline): Promise<MessageRecord[]>;
  /**
   * Makes several swaps, each as `swap` does. No id occurs twice. Returns, in the order of `swaps`,
   * whether each was applied. If the backend cannot tell, the result is `false`. A delete may also
   * count as applied if the record is gone. Without it, Pitstop calls `swap` for each.
   */
  swapMany?(swaps: readonly Swap[], deadline?: Deadline): Promise<boolean[]>;
  /**
   * Returns the topics that have a record of this format, paused ones included, in any order. Its
   * cost must not grow with the number of records. Without it, Pitstop calls `nextDue` and `count`.
   */
  topicsWithFormat?(format: number, deadline?: Deadline): Promise<string[]>;
  /**
   * Set this to `true` if every method treats `Format.extendedJournal`, `extendedJournalHigh` and
   * `extendedJournalLow` as it treats `Format.extended`, `high` and `low`. This needs `Extension`.
   * Without it, Pitstop never writes those formats. Every feature of steps still works, but nothing
   * then stops a process of 0.2.0 from claiming a message whose journal it would misread.
   */
  readonly knowsExtendedJournals?: boolean;
  /**
   * Returns up to `query.limit` messages that match the query, sorted by topic, `visibleAt` and id.
   * With an `idPrefix`, they are sorted by id alone.
   */
  list(query: ListQuery, now: number, deadline?: Deadline): Promise<MessageRecord[]>;
  /** Returns the counts of each topic that has a message or is paused, in any order. */
  count(now: number, deadline?: Deadline): Promise<TopicCount[]>;
  /**
   * Returns the counts from which `stats()` derives `ready` and `retrying`. This needs `Extension`.
   * Without it, `ready` includes the messages that wait for their key, and there is no `retrying`.
   */
  countFiner?(now: number, deadline?: Deadline): Promise<FinerCounts>;
  /**
   * Counts the messages that are not running, by the interval in which their `visibleAt` lies.
   * Returns one count for each of the `query.steps` intervals, earliest first.
   */
  histogram(query: HistogramQuery, now: number, deadline?: Deadline): Promise<number[]>;
  /**
   * Writes `progress` to a record and clears any lease, but only if its `version`, `token`,
   * `visibleAt` and `summary` are still those of `seen`, the record as Pitstop read it. Returns
   * whether they were.
   */
  move(seen: MessageRecord, progress: MovedProgress, deadline?: Deadline): Promise<boolean>;
  /**
   * Sets `visibleAt` to `now` and `attempts` to 0 on the dead messages that match `filter`. Returns
   * their number.
   */
  revive(filter: Omit<Filter, 'state'>, now: number, deadline?: Deadline): Promise<number>;
  /**
   * Deletes the messages that match `filter`, calls `freed` with the ties of each, and returns
   * their number. See `keepsMarks` for messages with `oncePer`.
   */
  removeMany(filter: Filter, now: number, deadline?: Deadline, freed?: Freed): Promise<number>;
  /**
   * Set this to `true` if `removeMany` preserves the period of `oncePer`. This needs `Extension`.
   *
   * `removeMany` must then call `markLeftBy` for each matching record. If that returns a mark, it
   * replaces the record with the mark in one atomic write, instead of deleting it. The record still
   * counts as removed, and `freed` is still called with its ties.
   *
   * A backend that builds the marks in a query may differ from `markLeftBy` in two fields.
   * `version` may be any text that was never used before. `visibleAt` may be `now` instead of the
   * end of the period, because Pitstop puts off a mark that is claimed early (see `Format.mark`).
   */
  readonly keepsMarks?: boolean;
  /**
   * Set this to `true` if the backend can keep the outcome of a message in a mark, which
   * `keepResult` needs. This needs `keepsMarks`. The backend must then write
   * `Settlement.markPayload`, apply `Filter.marks`, and give `markLeftBy` each whole record.
   *
   * If `remove` is given `now`, it must call `markLeftByRemove` for each record. If that returns a
   * mark, it replaces the record with the mark in one atomic write, instead of deleting it.
   */
  readonly keepsResults?: boolean;
  /**
   * Creates the index by which `Filter.tag` finds records, if it is missing. Writes must not wait
   * for the build. Pitstop calls it when tags are first used, and again every few minutes.
   *
   * A backend with this method must apply `Filter.tag`, even while the index is missing, and also
   * `Filter.marks` and `Filter.leavesNoMark`. Filters by tag and `purge` need it.
   */
  indexTags?(deadline?: Deadline): Promise<void>;
  /**
   * Pauses or resumes a topic for all processes. The pause must be stored even if the topic has no
   * record, and must outlast the removal of its records.
   */
  setPaused(topic: string, paused: boolean, deadline?: Deadline): Promise<void>;
}

/** A request to store one record. */
export interface Put {
  /** The record to store. It has a payload, and no lease. */
  record: MessageRecord;
  /** The caller's choice if the id is already stored. `planPut` applies it. */
  ifExists: 'replace' | 'keep';
  /** Whether the id was generated for this put, so that there is no need to look it up. */
  fresh: boolean;
  /**
   * `ifExists: 'keep'` alone still replaces a dead message, or a running one-off without steps.
   * With `onlyNew`, these are kept too, so the record is written only if its id is free or has only
   * a mark. Children, imports and some turns are stored so. Only `planPut` reads this.
   */
  onlyNew?: boolean;
  /**
   * Whether this put is a retry of one that may have been applied, so that the stored record may
   * already have this version. It is never set together with `fresh`.
   */
  repeated?: boolean;
  /**
   * The schedule as the caller requested it, if the record is a schedule. Only `planPut` reads its
   * fields. If it is set, write only if the stored record also still has the `dueAt` that `planPut`
   * saw.
   */
  edit?: Edit;
  /**
   * The record as the caller requested it. `record` may differ from it by what it has inherited
   * from the record that it replaces, such as a pause (see `inheritance.ts`). Only `planPut` reads
   * its fields.
   *
   * If it is set, write only if the stored record also still has the `attempts` that `planPut` saw.
   * If that record has been deleted meanwhile, do not upsert, as the inherited values may be wrong.
   * Call `planPut` again with no existing record, and follow the new plan.
   */
  asked?: MessageRecord;
}

/**
 * A schedule as the caller requested it. Its first occurrence depends on the stored schedule that
 * it replaces.
 */
export interface Edit {
  schedule: Schedule;
  /** The first occurrence if no schedule is replaced, or `null` if there would be none. */
  dueAt: number | null;
  /** An earlier first occurrence. It applies only if the id has no schedule, alive or dead. */
  backfillFrom?: number;
  /** The time of the call that requested the schedule. */
  at: number;
}

/**
 * The fields with which a record must start, because of the record that it replaces. A `dueAt` of
 * `null` means a schedule that has no occurrence left.
 */
export interface Beginning
  extends
    Pick<Progress, 'firstTriedAt'>,
    Partial<Pick<MessageRecord, 'format' | 'visibleAt' | 'terms'>> {
  schedule: Schedule | null;
  dueAt: number | null;
}

/**
 * The fields that `move` writes. It writes `format`, `place` and `standing` only if they are given.
 * They can give a message with a key another position in its line.
 */
export interface MovedProgress
  extends Progress, Partial<Pick<MessageRecord, 'format' | 'place' | 'standing'>> {
  /**
   * The new schedule, if it changes. On a backend that ignores this, a moved occurrence may be
   * delivered twice.
   */
  schedule?: Schedule;
  /** The new terms, if they change. `null` removes the stored terms. */
  terms?: Terms | null;
}

/**
 * The plan that a put carried out, or `fail` with the error if the database refused this record
 * while it accepted the others of the batch.
 */
export type PutResult = PutPlan | { action: 'fail'; error: unknown };

/**
 * The write that `planPut` has chosen for one put. `dueAt` is the planned time that the stored
 * record has afterwards.
 */
export type PutPlan =
  /** Insert the record. */
  | { action: 'insert'; dueAt: number }
  /**
   * Overwrite the stored record, but keep its `token` and `leaseEnd`, and set `visibleAt` no
   * earlier than that `leaseEnd`. `ties` are those of the overwritten record, if it had any.
   */
  | { action: 'replace'; dueAt: number; ties?: Ties }
  /**
   * Write only `payload`, `retry` and the `trace` that `traceAfterRefresh` returns. The stored
   * record keeps its version. On a backend that leaves `trace` alone, it keeps its headers too.
   */
  | { action: 'refresh'; dueAt: number }
  /** Write nothing. */
  | { action: 'keep'; dueAt: number }
  /**
   * Write nothing. With `instead`, the record must start with other values, and Pitstop will put it
   * again with those. With `isUndoing`, the stored message has undos pending. With neither, the id
   * is already stored under another `topic`, or in a `format` that this release does not know.
   */
  | { action: 'refuse'; topic: string; format: number; instead?: Beginning; isUndoing?: boolean };

/** A request to lease the due records of several topics. */
export interface Claim {
  /** How many records to lease of each topic. No topic occurs twice. */
  quotas: readonly Quota[];
  /** The token to set on each leased record. It is unique to this claim. */
  token: string;
  /** A record is due if its `visibleAt` is at or before this time. */
  now: number;
  /** The time at which the leases end. Turns use `turnEnd` instead (see `leaseEndOf`). */
  leaseEnd: number;
  /**
   * Records that the claim must skip, for as long as they have these versions. They use none of a
   * quota. See `claimsExcept`.
   */
  except?: readonly RecordVersion[];
  /**
   * Call this for a due record that could not be leased, instead of failing the whole claim. Pass
   * the database's error as `refusal` if it refused the write, and none if the record is locked.
   */
  passOver?: (record: RecordVersion & { topic: string }, refusal?: unknown) => void;
  /** The time at which the leases of turns end. If it is not given, lease no turn and no mark. */
  turnEnd?: number;
  /**
   * Call this with the earliest due record of each of the `MET_FORMATS` (an arrival and a cell),
   * for each topic of `quotas` that is not paused. Do not lease these records.
   *
   * Such a cell is a topic hold. The backend does not enforce it, and leases the topic's due
   * records as usual. Pitstop then gives them back, and stops claiming the topic until the hold
   * ends. It learns of other processes' holds from this call, so a cell must be reported even while
   * it is locked. A locked arrival may be left out.
   */
  met?(record: Met): void;
  /**
   * A backend may call this for a topic in which the claim has left no record of the `DUE_FORMATS`
   * due, with the earliest `visibleAt` of those that it has not leased, or `NEVER` if there are
   * none. Pitstop then needs no `nextDue` after the claim.
   */
  exhausted?(topic: string, nextDueAt: number): void;
}

/**
 * A due record that a claim reports but does not lease: an arrival, or the cell of a topic hold.
 */
export type Met = Pick<MessageRecord, 'format' | 'topic' | 'dueAt' | 'visibleAt'> & {
  /**
   * A backend may set this on an arrival whose standing is `waiting`, if no other record of the
   * `DUE_FORMATS` is due in its topic. `nextDueAt` is the earliest `visibleAt` of those others, or
   * `NEVER`. Pitstop then saves a claim: it inserts the key's turn with `swap`, already leased. So
   * the backend's `swap` must store the `token` and `leaseEnd` of a record that it inserts.
   */
  alone?: { id: string; key: string; nextDueAt: number };
};

/** Allows `nextDue` to leave out the records that would take long to find. */
export interface LookAhead {
  now: number;
  /** If records may have been left out, call this with the time at which to look again. */
  askAgainAt: (time: number) => void;
}

/** How many records a claim may lease of one topic. `withinQuota` applies it. */
export interface Quota {
  topic: string;
  /** Lease up to this many records. */
  slots: number;
  /** Then lease up to this many more, but stop before the first whose `attempts` is above 0. */
  ahead: number;
}

/** Identifies a lease by the id, version and token that the record had when it was leased. */
export interface Lease extends RecordVersion {
  token: string;
}

/** The write that stores the outcome of a delivery and ends its lease. */
export interface Settlement extends Lease {
  /** The fields to write to the record, or `null` to delete the record. */
  progress: Progress | null;
  /**
   * The dead message that a failed occurrence of a schedule leaves behind. Insert it only if the
   * settlement applies and its id is not yet stored. Insert it before the settlement or atomically
   * with it, and never afterwards.
   */
  deadOccurrence?: MessageRecord;
  /**
   * If this is set and only the token matches, write nothing and return `false`. Pitstop then sends
   * a new settlement. On a backend that ignores this, an occurrence is delivered again if another
   * process edits its schedule while it runs.
   */
  sameVersion?: boolean;
  /**
   * A hint that `progress` differs from the stored record only in `attempts`, and in `visibleAt`,
   * which equals the record's `dueAt`. A backend may ignore it.
   */
  givesBack?: boolean;
  /**
   * If this is set, write `progress` and also turn the record into a mark: its format becomes
   * `Format.mark` and its payload `{}`, and it loses `key`, `place`, `standing`, `journal`,
   * `summary` and `report`. It is set only for a backend with `Extension`.
   */
  leavesMark?: boolean;
  /**
   * The payload of that mark, in the place of `{}`. A backend with `keepsResults` then also appends
   * `':mark'` to the version, so that no write that was planned for the message applies to its
   * mark.
   */
  markPayload?: Payload;
}

/**
 * A notification that `topic` may have a record that is due at `visibleAt`. It is only a hint, and
 * may be wrong. No `topic` means any topic, and no `visibleAt` means now.
 */
export interface WakeUp {
  topic?: string;
  visibleAt?: number;
}

/**
 * Calls a transactional handler in `session`, and returns what is to be written with its writes. A
 * backend need not pass `transaction`.
 */
export type Work<Result> = (session: unknown, transaction?: HandlerTransaction) => Promise<Result>;

/** Runs a transactional handler, whose writes commit together with its settlement. */
export interface Transactions {
  /**
   * The reason why this server cannot run transactions, or `undefined` if it can. Pitstop reads it
   * after `open`, and quotes it in an error.
   */
  readonly obstacle: string | undefined;
  /** The longest that a transaction may last, in milliseconds. */
  readonly timeLimit: number;
  /**
   * Whether another connection can renew a lease while the transaction of its handler is open. If
   * not, Pitstop extends the lease before the transaction begins.
   */
  readonly renewable?: boolean;
  /**
   * Starts a transaction, calls `work` with its session, and commits the writes of `work` together
   * with the settlement that it returns. Returns `true` once that has committed.
   *
   * Returns `false`, and commits nothing, if a write from outside the session has deleted the
   * record or changed its token or version. Rolls back and rejects if `work` throws. May call
   * `work` again after a rollback.
   */
  run(lease: Lease, work: Work<Settlement>): Promise<boolean>;
  /**
   * Like `run`, for a batch of messages. Returns `false` if any one of the leases is lost. `work`
   * may return settlements for only some of the leases.
   */
  runAll?(leases: readonly Lease[], work: Work<Settlement[]>): Promise<boolean>;
  /**
   * Returns the same, for transactions that the app opens. Only the built-in backends have it.
   * @internal
   */
  openedBy?(open: OpenInApp): Transactions;
}

/** Selects the messages that match all the fields that are given. */
export interface Filter {
  topic?: string;
  /** The state that `stateOf` returns for the message at `now`. */
  state?: MessageState;
  /** The start of the id. It is plain text, not a pattern. */
  idPrefix?: string;

  // Pitstop passes the remaining fields only to a backend with `Extension`, which must use an index
  // for each of them.

  /** `formatsOf` returns the formats that `key` and `priority` can match. */
  key?: string;
  priority?: Priority;
  ids?: readonly string[];
  /** `true` matches the messages that have a `schedule`, and `false` those that have none. */
  recurring?: boolean;
  /**
   * Narrows the state `'scheduled'`. `'overdue'` matches the messages with `visibleAt <= now`, and
   * `'retrying'` those with `attempts` above 0 and a `lastError`.
   */
  only?: 'overdue' | 'retrying';

  // Pitstop passes these fields only to a backend with `keepsResults` or `indexTags`.

  /** Matches the records for which `tagsOf` returns this tag. */
  tag?: string;
  /** Matches marks `'too'`, or `'only'` marks. `formatsOf` applies this. */
  marks?: 'too' | 'only';
  /** Makes `removeMany` delete each matching record, whatever `markLeftBy` says. */
  leavesNoMark?: boolean;
}

export interface ListQuery extends Filter {
  limit: number;
  /**
   * The last record of the previous page. Return only records that sort after it, even if it has
   * been deleted since.
   */
  after?: Position;
}

/** The fields by which `list` sorts. */
export type Position = Pick<MessageRecord, 'topic' | 'visibleAt' | 'id'>;

export interface HistogramQuery {
  topic?: string;
  /** The start of the first interval. An interval includes its start, but not its end. */
  from: number;
  /** The length of each interval, in milliseconds. */
  step: number;
  /** The number of intervals. */
  steps: number;
}

/** The number of a topic's messages in each state, as `stateOf` defines the states. */
export interface TopicCount extends Record<MessageState, number> {
  topic: string;
  /** How many of the `scheduled` messages have `visibleAt <= now`. */
  overdue: number;
  /** The earliest `visibleAt` of the overdue messages, or `null` if there are none. */
  oldestOverdueAt: number | null;
  paused: boolean;
}
