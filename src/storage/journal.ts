// The journal that is stored beside the payload of a message with steps, and the functions that
// read it. Times are epoch milliseconds.

/**
 * One entry of a journal. `at` is the time of the event that it records. A `value` is in the form
 * in which the fields of a payload are stored, so a backend must keep its types as it does for a
 * payload.
 */
export type Entry = StepEntry | WaitEntry | WakeEntry | NoticeEntry | ChildEntry | CutEntry;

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

/** `runNow` has ended the wait with this name early. */
export type CutEntry = { kind: 'cut'; name: string; at: number };

/**
 * The few facts about a journal that a writer needs, so that it need not read the journal. It is
 * plain JSON.
 */
export interface Summary {
  /**
   * Unique text that changes with each write that other writers must not miss: a notice, the end of
   * a child, or the start of a wait.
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
