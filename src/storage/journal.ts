// The journal that is stored beside the payload of a message with steps, and the functions that
// read it. Times are epoch milliseconds.

/**
 * One entry of a journal. `at` is the time of the event that it records. A `value` is in the form
 * in which the fields of a payload are stored, so a backend must keep its types as it does for a
 * payload.
 */
export type Entry =
  | StepEntry
  | WaitEntry
  | WakeEntry
  | NoticeEntry
  | ChildEntry
  | CutEntry
  | BeginEntry
  | TryEntry
  | FailureEntry
  | ForgetEntry
  | DeathEntry
  | CancelEntry
  | UndoingEntry
  | UndoEntry;

/** The step with this name has finished, and returned `value`. */
export type StepEntry = { kind: 'step'; name: string; at: number; value?: unknown };

/**
 * The wait with this name has begun. A `sleep` has only `until`. A `waitFor` has `until`, and the
 * names of the `notices` that it waits for. A `children` call has only the number of `children`.
 */
export type WaitEntry = {
  kind: 'wait';
  name: string;
  at: number;
  until?: number;
  notices?: string[];
  children?: number;
};

/** The wait with this name is over. `notice` is the id of the notice that it received, if any. */
export type WakeEntry = { kind: 'wake'; name: string; at: number; notice?: string };

/** `notify` has sent the message a notice with this name. */
export type NoticeEntry = { kind: 'notice'; name: string; at: number; id: string; value?: unknown };

/** One child of the wait with this name has ended. `index` is its position among the children. */
export type ChildEntry = {
  kind: 'child';
  name: string;
  at: number;
  index: number;
  outcome: 'acked' | 'dead' | 'expired' | 'removed';
  value?: unknown;
  error?: string;
  /** Whether the child's result was too large to store, and is left out. */
  overflowed?: boolean;
};

/** `runNow` has ended the wait with this name early, or the retry delay of the step of this name. */
export type CutEntry = { kind: 'cut'; name: string; at: number };

/**
 * A try of the step with this name, which has an `undo`, is about to run. If no later entry says
 * how that try ended, its process crashed, and its effect is unknown.
 */
export type BeginEntry = { kind: 'begin'; name: string; at: number };

// After an `undoing` entry, the next four kinds are about the undo of the step that they name.

/** A try of the step with this name has failed or snoozed, and the next is due at `retryAt`. */
export type TryEntry = {
  kind: 'try';
  name: string;
  at: number;
  attempt: number;
  retryAt: number;
  /** The start of the error's message. It is left out if the previous try had the same. */
  error?: string;
  /** Whether the step threw a `SnoozeError`, so that the next try has the same `attempt`. */
  isSnooze?: boolean;
  timedOut?: boolean;
};

/** The step with this name has failed. `value` is its error, as a `RecordedError`. */
export type FailureEntry = {
  kind: 'failure';
  name: string;
  at: number;
  attempt: number;
  value?: unknown;
  /** Whether only `retryDead` can make Pitstop forget this failure. */
  isFinal?: boolean;
  timedOut?: boolean;
  /**
   * A failure is recorded only when the handler goes on, so results that came after it may stand
   * before it in the journal. This is the name of the first of those steps or waits.
   */
  before?: string;
};

/** The failure and the tries of the step with this name no longer count, so it runs again. */
export type ForgetEntry = { kind: 'forget'; name: string; at: number };

/** The message is about to die of the final failure of the step with this name. */
export type DeathEntry = { kind: 'death'; name: string; at: number };

/** `cancel` was called. Its `name` is empty, but 0.2.0 requires one of every entry. */
export type CancelEntry = { kind: 'cancel'; name: ''; at: number };

/**
 * The undos have begun, and no step runs from here on. If the message was about to die, `value` is
 * the cause as a `RecordedError`, and `stack` is its stack.
 */
export type UndoingEntry = {
  kind: 'undoing';
  name: '';
  at: number;
  value?: unknown;
  stack?: string;
};

/** The undo of the step with this name has finished. */
export type UndoEntry = { kind: 'undo'; name: string; at: number };

/**
 * The few facts about a journal that a writer needs, so that it need not read the journal. It is
 * plain JSON.
 */
export interface Summary {
  /**
   * Unique text that changes with each write that other writers must not miss: a notice, the end of
   * a child, the start of a wait, or a cancel.
   */
  revision: string;
  /** The name of the wait at which the latest call of the handler stopped. */
  waiting?: string;
  /** Whether the message may have stored children. It is set before the first is stored. */
  hasChildren?: boolean;
  /**
   * Set on a child whose ack has committed in a transaction. Its journal then holds the result that
   * it must still report to its parent.
   */
  hasEnded?: boolean;
  /** When the next try of a step or an undo is due, if the latest call stopped to wait for that. */
  retryAt?: number;
  /** Whether the journal has a `begin` entry, so that some step has an `undo`. */
  hasUndos?: boolean;
  /** Whether the journal has a `cancel` entry. */
  isCancelled?: boolean;
  /** Whether the message was running when it was cancelled. */
  wasInterrupted?: boolean;
  /** Whether the journal has an `undoing` entry. */
  isUndoing?: boolean;
  /** Set when a handler with undos has returned. The ack follows, so `cancel` is too late. */
  hasReturned?: boolean;
  tally?: ChildTally;
}

/** Which children of a wait have ended, so that each can report without reading the journal. */
export interface ChildTally {
  /**
   * The `revision` of the summary with which this was written. 0.2.0 appends entries without
   * updating the tally, so a tally with any other revision is out of date.
   */
  revision: string;
  /** The name of the wait, and the number of its children. */
  name: string;
  count: number;
  /** A hexadecimal number that has one bit set for the index of each child that has ended. */
  ended: string;
  /** The bytes of the message that count towards `maxMessageSize`. */
  size: number;
}

/** The fields of a `MessageRecord` that this file reads. */
interface Journaled {
  journal?: Entry[];
  summary?: Summary;
}

interface Index {
  /** How many of the journal's entries are indexed. A journal only grows, so they stay valid. */
  count: number;
  /** The entries, each listed under its kind and also under `<kind> <name>`. */
  entries: Map<string, Entry[]>;
}

/**
 * An index for each journal in memory. Each call of a handler looks up all its earlier waits, so a
 * look-up must not scan the whole journal.
 */
const indexes = new WeakMap<readonly Entry[], Index>();

/** Returns the journal's entries of one kind, in order. With a `name`, only those of that name. */
export function entriesOf<K extends Entry['kind']>(
  { journal }: Pick<Journaled, 'journal'>,
  kind: K,
  name?: string,
): readonly Extract<Entry, { kind: K }>[] {
  // The journal of a damaged record may be anything, and that record must still be displayed.
  if (!Array.isArray(journal)) return [];
  const found = indexOf(journal).get(name === undefined ? kind : `${kind} ${name}`);
  return (found ?? []) as Extract<Entry, { kind: K }>[];
}

function indexOf(journal: readonly Entry[]): Index['entries'] {
  const index = indexes.get(journal) ?? { count: 0, entries: new Map<string, Entry[]>() };
  indexes.set(journal, index);
  const add = (key: string, entry: Entry) => {
    if (!index.entries.has(key)) index.entries.set(key, []);
    index.entries.get(key)!.push(entry);
  };
  for (; index.count < journal.length; index.count++) {
    const entry = journal[index.count];
    if (typeof entry?.kind !== 'string') continue;
    add(entry.kind, entry);
    if (typeof entry.name === 'string') add(`${entry.kind} ${entry.name}`, entry);
  }
  return index.entries;
}

/** Returns whether a step has finished or a wait has begun. */
export function hasAdvanced(record: Pick<Journaled, 'journal'>): boolean {
  return entriesOf(record, 'step').length + entriesOf(record, 'wait').length > 0;
}

/** Returns whether the message has ever ended a call to wait, and so has no first start ahead. */
export function hasBeenSuspended(summary: Summary | undefined): boolean {
  return summary?.waiting !== undefined || summary?.retryAt !== undefined || isEnding(summary);
}

/** Returns whether the message is cancelled or its undos have begun. No step of it may start. */
export function isEnding(summary: Summary | undefined): boolean {
  return Boolean(summary?.isCancelled ?? summary?.isUndoing);
}

/** Returns whether the message is ending, and it or its children may have steps to undo. */
export function hasPendingUndos(summary: Summary | undefined): boolean {
  return isEnding(summary) && Boolean(summary?.hasUndos ?? summary?.hasChildren);
}

/**
 * Returns the wait at which the latest call of the handler stopped, unless a later call has got
 * past it.
 */
export function openWaitOf(record: Journaled): WaitEntry | undefined {
  const name = record.summary?.waiting;
  if (typeof name !== 'string' || entriesOf(record, 'wake', name).length > 0) return undefined;
  return entriesOf(record, 'wait', name)[0];
}

/**
 * Returns the time at which a wait ends, as far as the journal shows, and the notice that it
 * receives, if any. The time is `Infinity` while children are outstanding.
 */
export function endOf(
  record: Pick<Journaled, 'journal'>,
  wait: WaitEntry,
): { at: number; notice?: NoticeEntry } {
  if (wait.children !== undefined) {
    const ended = entriesOf(record, 'child', wait.name);
    return { at: ended.length < wait.children ? Infinity : (ended.at(-1) ?? wait).at };
  }
  const [cut] = entriesOf(record, 'cut', wait.name);
  const until = Math.min(wait.until!, cut?.at ?? Infinity);
  const received = new Set(entriesOf(record, 'wake').map(({ notice }) => notice));
  const notice = entriesOf(record, 'notice').find(
    ({ name, id, at }) =>
      wait.notices?.includes(name) && !received.has(id) && (at < until || at <= wait.at),
  );
  return notice ? { at: Math.max(notice.at, wait.at), notice } : { at: until };
}
