// What a message with steps has stored beside its payload. Times are epoch milliseconds, and each
// `value` is in the form that a payload's fields are stored in.
import type { MessageRecord } from './record.js';

export type Entry = StepEntry | WaitEntry | WakeEntry | NoticeEntry | ChildEntry | CutEntry;

export type StepEntry = { kind: 'step'; name: string; at: number; value?: unknown };

/** A `sleep` has `until`, a `waitFor` has `notices` too, and `children` has their number alone. */
export type WaitEntry = {
  kind: 'wait';
  name: string;
  at: number;
  until?: number;
  notices?: string[];
  children?: number;
};

/** The wait of this name is over. It has taken the `notice` of that id, if any. */
export type WakeEntry = { kind: 'wake'; name: string; at: number; notice?: string };

export type NoticeEntry = { kind: 'notice'; name: string; at: number; id: string; value?: unknown };

/** One child of the wait of this name has ended. */
export type ChildEntry = {
  kind: 'child';
  name: string;
  at: number;
  index: number;
  outcome: 'acked' | 'dead' | 'expired' | 'removed';
  value?: unknown;
  error?: string;
  /** Its result did not fit, and is left out. */
  overflowed?: boolean;
};

/** `runNow` has ended the wait of this name. */
export type CutEntry = { kind: 'cut'; name: string; at: number };

/** The little that a write must know of a journal. Plain JSON. */
export interface Summary {
  /** New with each write that others must not miss: a notice, a child's end, or a wait's start. */
  revision: string;
  /** The name of the wait that ended the latest call. */
  waiting?: string;
  hasChildren?: boolean;
  /** On a child whose ack has committed in a transaction: its journal has what its parent is owed. */
  hasEnded?: boolean;
}

interface Index {
  /** How many of the journal's entries are in it. A journal only grows. */
  count: number;
  /** By kind, and by kind and name. */
  entries: Map<string, Entry[]>;
}

/** Each call of a handler looks up all its earlier waits, so a look-up must not read the whole journal. */
const indexes = new WeakMap<readonly Entry[], Index>();

/** In order. With a `name`, only those that have it. */
export function entriesOf<K extends Entry['kind']>(
  { journal }: Pick<MessageRecord, 'journal'>,
  kind: K,
  name?: string,
): readonly Extract<Entry, { kind: K }>[] {
  // A damaged record must still be shown.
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

/** Whether a step has finished, or a wait has begun. */
export function hasAdvanced(record: Pick<MessageRecord, 'journal'>): boolean {
  return entriesOf(record, 'step').length + entriesOf(record, 'wait').length > 0;
}

/** The wait that ended the latest call, until a later call has got past it. */
export function openWaitOf(
  record: Pick<MessageRecord, 'journal' | 'summary'>,
): WaitEntry | undefined {
  const name = record.summary?.waiting;
  if (typeof name !== 'string' || entriesOf(record, 'wake', name).length > 0) return undefined;
  return entriesOf(record, 'wait', name)[0];
}

/** When a wait ends, as far as the journal tells, and the notice that it takes. */
export function endOf(
  record: Pick<MessageRecord, 'journal'>,
  wait: WaitEntry,
): { at: number; notice?: NoticeEntry } {
  if (wait.children !== undefined) {
    const ended = entriesOf(record, 'child', wait.name);
    return { at: ended.length < wait.children ? Infinity : (ended.at(-1) ?? wait).at };
  }
  const [cut] = entriesOf(record, 'cut', wait.name);
  const until = Math.min(wait.until!, cut?.at ?? Infinity);
  const taken = new Set(entriesOf(record, 'wake').map(({ notice }) => notice));
  const notice = entriesOf(record, 'notice').find(
    ({ name, id, at }) =>
      wait.notices?.includes(name) && !taken.has(id) && (at < until || at <= wait.at),
  );
  return notice ? { at: Math.max(notice.at, wait.at), notice } : { at: until };
}
