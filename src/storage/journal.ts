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

export function entriesOf<K extends Entry['kind']>(
  { journal }: Pick<MessageRecord, 'journal'>,
  kind: K,
): Extract<Entry, { kind: K }>[] {
  // A damaged record must still be shown.
  const all: unknown[] = Array.isArray(journal) ? journal : [];
  return all.filter(
    (entry): entry is Extract<Entry, { kind: K }> => (entry as Entry)?.kind === kind,
  );
}

/** Whether a step has finished, or a wait has begun. */
export function hasAdvanced(record: Pick<MessageRecord, 'journal'>): boolean {
  return entriesOf(record, 'step').length + entriesOf(record, 'wait').length > 0;
}

/** The wait that ended the latest call, until a later call has got past it. */
export function openWaitOf(
  record: Pick<MessageRecord, 'journal' | 'summary'>,
): WaitEntry | undefined {
  const isOwn = ({ name }: Entry) => name === record.summary?.waiting;
  return entriesOf(record, 'wake').some(isOwn) ? undefined : entriesOf(record, 'wait').find(isOwn);
}

/** When a wait ends, as far as the journal tells, and the notice that it takes. */
export function endOf(
  record: Pick<MessageRecord, 'journal'>,
  wait: WaitEntry,
): { at: number; notice?: NoticeEntry } {
  const isOwn = ({ name }: Entry) => name === wait.name;
  if (wait.children !== undefined) {
    const ended = entriesOf(record, 'child').filter(isOwn);
    return { at: ended.length < wait.children ? Infinity : (ended.at(-1) ?? wait).at };
  }
  const cut = entriesOf(record, 'cut').find(isOwn);
  const until = Math.min(wait.until!, cut?.at ?? Infinity);
  const taken = new Set(entriesOf(record, 'wake').map(({ notice }) => notice));
  const notice = entriesOf(record, 'notice').find(
    ({ name, id, at }) =>
      wait.notices?.includes(name) && !taken.has(id) && (at < until || at <= wait.at),
  );
  return notice ? { at: Math.max(notice.at, wait.at), notice } : { at: until };
}
