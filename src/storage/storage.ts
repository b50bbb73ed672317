import type { Deadline } from '../core/deadline.js';
import type { Schedule } from '../core/schedule/schedule.js';
import type { Terms } from '../core/terms/terms.js';
import type { Extension, Freed } from './extension.js';
import type { Priority } from './formats.js';
import type { HistoryStorage } from './history.js';
import type { MessageRecord, MessageState, Progress, Ties } from './record.js';

/**
 * What a backend implements. Each step is atomic for each record, though not for its whole batch,
 * and durable once it resolves. Times come as arguments: a backend reads its clock only in `now`.
 *
 * A step's last argument is its `Deadline`, which a backend may ignore. Pitstop stops waiting when
 * it has passed, but only the backend can stop the server and free the connection. There is none
 * in a `session`. `open`, `revive` and `removeMany` are waited for as long as they take.
 *
 * Only `put`, `get` and `remove` see a record whose `format` is not `FORMAT`, but see `Extension`.
 * `storageConformance` in `nestjs-pitstop/testing` checks all of this.
 */
export interface PitstopStorage extends Partial<Extension> {
  /** Connects, and creates what is missing. Safe when several processes do it at once. */
  open(deadline?: Deadline): Promise<void>;
  /** Closes what `open` made, and nothing that was borrowed. Safe twice, or with no `open`. */
  close(): Promise<void>;
  /** The database's clock, in epoch milliseconds. */
  now(deadline?: Deadline): Promise<number>;

  /**
   * Does for each record what `planPut` says, if its `terms` and `summary` are still as that was
   * shown them. No id comes twice. Results are in order. No record with a `key`
   * can be seen before an earlier one of the batch with that key.
   */
  put(
    puts: readonly Put[],
    now: number,
    session?: unknown,
    deadline?: Deadline,
  ): Promise<PutResult[]>;
  /** Deletes, whatever the state. Gives, in order, whether each existed. */
  remove(
    ids: readonly string[],
    session?: unknown,
    deadline?: Deadline,
    freed?: Freed,
  ): Promise<boolean[]>;
  /**
   * Leases records with `visibleAt <= now`, earliest first, none of a paused topic: sets `token`,
   * sets `leaseEnd` and `visibleAt` to the lease's end, and adds one to `attempts`. Gives them as
   * they then are, each topic's in the order taken. It may take fewer than it could, to stay out
   * of the way of another process, and should stop at about 16 MiB of payloads. With `Extension`,
   * it takes a topic's `claimedFormats` one priority after another, and nothing `low` of a topic
   * where it has met an arrival.
   */
  claim(claim: Claim, deadline?: Deadline): Promise<MessageRecord[]>;
  /** Whether `claim` keeps to `Claim.except`. */
  readonly claimsExcept?: boolean;
  /**
   * Where the token matches: sets `leaseEnd`, and raises `visibleAt` to it. Neither moves back.
   * Gives, in order, whether it matched.
   */
  renew(leases: readonly Lease[], leaseEnd: number, deadline?: Deadline): Promise<boolean[]>;
  /** Gives, in order, whether each token still matches. Writes nothing. */
  held(leases: readonly Lease[], deadline?: Deadline): Promise<boolean[]>;
  /**
   * Ends leases. Where token and version match, it applies the settlement. Where only the token
   * does, the message was replaced while it ran: `visibleAt` goes to `dueAt`, and no more. Either
   * way `token` and `leaseEnd` are cleared. Gives, in order, whether the token matched; if a
   * backend cannot tell who deleted a record of a batch, `true`. Safe to repeat after an error.
   */
  settle(settlements: readonly Settlement[], deadline?: Deadline): Promise<boolean[]>;
  /**
   * The earliest `visibleAt` of each of these topics, or of all. Leaves out a topic that is paused
   * or has only dead messages. Its cost must not grow with the number of messages.
   */
  nextDue(topics?: readonly string[], deadline?: Deadline): Promise<Map<string, number>>;
  /**
   * Reports, for any process's writes, that something may have become claimable: a put, a
   * settlement that keeps the record, `move`, `revive`, a resume. Sends an empty wake-up once it is
   * listening. Resolves when `signal` aborts, or at once if this server cannot push. Rejects when
   * the connection breaks, or has not answered for `timeout` milliseconds, and is then called again.
   */
  watch?(wake: (wakeUp: WakeUp) => void, signal: AbortSignal, timeout?: number): Promise<void>;
  /**
   * Makes again what `open` made, if it has gone. Gives whether the store has been lost or swapped
   * since the last call, and so may lack the schedules that were declared.
   */
  repair?(deadline?: Deadline): Promise<boolean>;
  /** The session of the transaction that the caller is inside, for a call that names none. */
  currentSession?(): object | undefined;
  /** Only on a backend that can commit a handler's writes together with its ack. */
  transactions?: Transactions;
  /** Only on a backend that can keep history. */
  readonly history?: HistoryStorage;

  /** Only a backend with `Extension` is given a `session`. */
  get(id: string, deadline?: Deadline, session?: unknown): Promise<MessageRecord | null>;
  /** In order of topic, `visibleAt` and id; with an `idPrefix`, of id alone. */
  list(query: ListQuery, now: number, deadline?: Deadline): Promise<MessageRecord[]>;
  /** One entry for each topic that has a record or is paused, in any order. */
  count(now: number, deadline?: Deadline): Promise<TopicCount[]>;
  /** How many records that are not running have their `visibleAt` in each step from `from` on. */
  histogram(query: HistogramQuery, now: number, deadline?: Deadline): Promise<number[]>;
  /**
   * Sets the progress and clears any lease, if `version`, `token`, `visibleAt` and `summary` are
   * still those of `seen`. Gives whether they were.
   */
  move(seen: MessageRecord, progress: MovedProgress, deadline?: Deadline): Promise<boolean>;
  /** Makes the matching dead records visible at `now`, with no attempts. Gives their number. */
  revive(filter: Omit<Filter, 'state'>, now: number, deadline?: Deadline): Promise<number>;
  /** Deletes the matching records, and gives their number. But see `keepsMarks`. */
  removeMany(filter: Filter, now: number, deadline?: Deadline, freed?: Freed): Promise<number>;
  /**
   * Whether `removeMany` keeps the period of `oncePer`. If so, it replaces each matching record for
   * which `markLeftBy` gives a mark with that mark, in one atomic write, in place of deleting it.
   * The record counts as removed, and `freed` is told its ties. The mark may have any version that
   * was never used, and may be visible at `now`. It needs `Extension`.
   */
  readonly keepsMarks?: boolean;
  setPaused(topic: string, paused: boolean, deadline?: Deadline): Promise<void>;
}

export interface Put {
  /** Has a payload, and no lease. */
  record: MessageRecord;
  ifExists: 'replace' | 'keep';
  /** The id was generated for this put, so there is no need to look for it. */
  fresh: boolean;
  /** With `'keep'`, for `planPut` alone: it keeps a dead or running message too. */
  onlyNew?: boolean;
  /** An earlier try may have been applied, so it may find its own version. Never with `fresh`. */
  repeated?: boolean;
  /** On a schedule, for `planPut` alone. A write must rest on the `dueAt` that it was shown too. */
  edit?: Edit;
  /**
   * For `planPut` alone: the record as it was before it took anything over from the one that it
   * replaces. A write must then rest on the `attempts` that it was shown too, and insert nothing.
   */
  asked?: MessageRecord;
}

/** A schedule as it was asked for. Where it begins depends on the one that it replaces. */
export interface Edit {
  schedule: Schedule;
  /** Its first occurrence, if it replaces none. */
  dueAt: number | null;
  /** The time of the call. */
  at: number;
}

/** How a record begins. With no `dueAt` it is a schedule with no occurrence left. */
export interface Beginning
  extends
    Pick<Progress, 'firstTriedAt'>,
    Partial<Pick<MessageRecord, 'format' | 'visibleAt' | 'terms'>> {
  schedule: Schedule | null;
  dueAt: number | null;
}

/** A record with a key may also be given another place in its line. */
export interface MovedProgress
  extends Progress, Partial<Pick<MessageRecord, 'format' | 'place' | 'standing'>> {
  /** Written too, if it is given. Where that is ignored, a moved occurrence may come twice. */
  schedule?: Schedule;
  /** Written too, if they are given. `null` takes them away. */
  terms?: Terms | null;
}

/** What was done, or the error of a write that the database refused while it took the others. */
export type PutResult = PutPlan | { action: 'fail'; error: unknown };

export type PutPlan =
  /** Write the record. */
  | { action: 'insert'; dueAt: number }
  /**
   * Write it, but keep `token` and `leaseEnd`, and set `visibleAt` no earlier than `leaseEnd`. The
   * record that it replaces may have had `ties`.
   */
  | { action: 'replace'; dueAt: number; ties?: Ties }
  /** Write only `payload` and `retry`. */
  | { action: 'refresh'; dueAt: number }
  /** Write nothing. */
  | { action: 'keep'; dueAt: number }
  /**
   * Write nothing: the id is stored under this other topic, or in a newer format. Or the record
   * must begin elsewhere, and Pitstop will put it again as `instead` says.
   */
  | { action: 'refuse'; topic: string; format: number; instead?: Beginning };

export interface Claim {
  /** No topic comes twice. */
  quotas: readonly Quota[];
  token: string;
  now: number;
  leaseEnd: number;
  /** Records to leave as they are, and to look past, for as long as they have these versions. */
  except?: readonly RecordVersion[];
  /**
   * To call for a due record that could not be leased, in place of failing the claim: with the
   * database's error if it refused the write, or with none if the record is locked.
   */
  passOver?: (record: RecordVersion & { topic: string }, refusal?: unknown) => void;
  /** The end of the leases of turns. Without it, no turn or mark is taken. */
  turnEnd?: number;
  /**
   * To call with a topic's earliest visible record of each of `MET_FORMATS`, unless it is paused. A
   * cell can hold its topic back, so it is met even while it is locked. A locked arrival need not be.
   */
  met?(record: Met): void;
}

export type Met = Pick<MessageRecord, 'format' | 'topic' | 'dueAt' | 'visibleAt'>;

export interface RecordVersion {
  id: string;
  version: string;
}

export interface Quota {
  topic: string;
  /** Take up to this many. */
  slots: number;
  /** Then up to this many more, stopping at the first that has `attempts` above 0. */
  ahead: number;
}

export interface Lease extends RecordVersion {
  token: string;
}

export interface Settlement extends Lease {
  /** `null` deletes the record. */
  progress: Progress | null;
  /** Inserted, unless its id exists, if the settlement applies, and never after it. */
  deadOccurrence?: MessageRecord;
  /**
   * If only the token matches, write nothing and give `false`: Pitstop then settles it anew. Where
   * this is ignored, an occurrence comes again if another process edits its schedule while it runs.
   */
  sameVersion?: boolean;
  /** A hint: of `progress`, only `attempts` is new, and `visibleAt`, which is the record's `dueAt`. */
  givesBack?: boolean;
  /** Only with `Extension`. With its `progress` it becomes a `mark`: its payload is `{}`, and it has no key. */
  leavesMark?: boolean;
}

/** Only a hint. Without `topic` it may be any topic; without `visibleAt`, now. */
export interface WakeUp {
  topic?: string;
  visibleAt?: number;
}

export interface Transactions {
  /** Why this server cannot run them, if it cannot. Read after `open`. */
  readonly obstacle: string | undefined;
  /** The longest that one may last, in milliseconds. */
  readonly timeLimit: number;
  /** Whether a lease can be renewed from outside while its transaction is open. */
  readonly renewable?: boolean;
  /**
   * Commits what `work` writes in the session together with the settlement that it returns. Gives
   * `false`, with nothing written, if the lease or the version was lost to a write from outside
   * the session. May call `work` again after a rollback.
   */
  run(lease: Lease, work: (session: unknown) => Promise<Settlement>): Promise<boolean>;
  /** The same for a batch, which is lost if any of its leases is. `work` may settle only some. */
  runAll?(
    leases: readonly Lease[],
    work: (session: unknown) => Promise<Settlement[]>,
  ): Promise<boolean>;
}

export interface Filter {
  topic?: string;
  /** As `stateOf` gives it. */
  state?: MessageState;
  /** Plain text, not a pattern. */
  idPrefix?: string;
  // The rest are given only to a backend with `Extension`, which finds each by an index.
  /** `formatsOf` says what these two match. */
  key?: string;
  priority?: Priority;
  ids?: readonly string[];
  /** Whether it has a schedule. */
  recurring?: boolean;
  /** With the state `'scheduled'`: those that are visible, or those with attempts and a `lastError`. */
  only?: 'overdue' | 'retrying';
}

export interface ListQuery extends Filter {
  limit: number;
  /** The last record of the page before. */
  after?: Position;
}

export type Position = Pick<MessageRecord, 'topic' | 'visibleAt' | 'id'>;

export interface HistogramQuery {
  topic?: string;
  from: number;
  step: number;
  steps: number;
}

export interface TopicCount extends Record<MessageState, number> {
  topic: string;
  /** The part of `scheduled` with `visibleAt <= now`, and the earliest such `visibleAt`. */
  overdue: number;
  oldestOverdueAt: number | null;
  paused: boolean;
}
