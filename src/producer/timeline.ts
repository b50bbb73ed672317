// Turns a journal into the fields about steps that `get` and `history` return.
import { fromValue } from '../core/message/payload.js';
import { entriesOf, type Entry, type WaitEntry } from '../storage/journal.js';
import type { MessageRecord } from '../storage/record.js';
import { childPrefixOf, currentWaitOf } from './journal.js';
import type { StepsOfMessage, TimelineEntry, WaitDetails } from './journal.types.js';

type Journaled = Pick<MessageRecord, 'version' | 'journal'>;
type Failure = Extract<TimelineEntry, { kind: 'failure' }>;

export function toSteps(record: MessageRecord, now: number): StepsOfMessage {
  const wait = currentWaitOf(record, now);
  const timeline = toTimeline(record);
  const { isCancelled, isUndoing } = record.summary ?? {};
  return {
    steps: timeline
      .filter((entry) => entry.kind === 'step')
      .map(({ name, result, at }) => ({ name, result, at })),
    waitingFor: wait ? toWait(record, wait) : null,
    progress: progressValueOf(record),
    timeline,
    ...(isCancelled && { cancelled: true }),
    ...(isUndoing && { undoing: true }),
  };
}

/** Leaves out the progress of a schedule's earlier occurrence. */
function progressValueOf({ report, schedule, dueAt }: MessageRecord): unknown {
  if (!report || (schedule && Number(report.dueAt) !== dueAt)) return null;
  return fromValue(report) ?? null;
}

export function toTimeline(record: Journaled): TimelineEntry[] {
  const builder = new TimelineBuilder(record);
  // The journal of a damaged record may be anything, and that record must still be displayed.
  const entries: (Entry | null)[] = Array.isArray(record.journal) ? record.journal : [];
  for (const entry of entries) if (typeof entry?.name === 'string') builder.add(entry);
  return builder.timeline;
}

function toWait(record: Journaled, wait: WaitEntry): WaitDetails {
  const { name, until, notices, children } = wait;
  const [wake] = entriesOf(record, 'wake', name);
  const common: Pick<WaitDetails, 'name' | 'at' | 'endedAt' | 'endedBy'> = {
    name,
    at: new Date(wait.at),
    endedAt: wake ? new Date(wake.at) : null,
    endedBy: wake ? causeOfEnd(record, wait, wake.notice) : null,
  };
  if (children === undefined) {
    const timed = { ...common, until: new Date(until!) };
    return notices ? { kind: 'waitFor', ...timed, notices } : { kind: 'sleep', ...timed };
  }
  const ended = entriesOf(record, 'child', name);
  const acked = ended.filter(({ outcome }) => outcome === 'acked').length;
  const idPrefix = childPrefixOf(record.version, name);
  const counts = { count: children, acked, failed: ended.length - acked };
  return { kind: 'children', ...common, ...counts, idPrefix };
}

function causeOfEnd(record: Journaled, wait: WaitEntry, notice: string | undefined) {
  if (wait.children !== undefined) return 'children';
  if (notice !== undefined) return 'notice';
  if (entriesOf(record, 'cut', wait.name).length > 0) return 'runNow';
  return wait.notices ? 'timeout' : 'time';
}

class TimelineBuilder {
  readonly timeline: TimelineEntry[] = [];
  private readonly waitNameByNotice: Map<string | undefined, string>;
  /** Identifies the entries so far. A write whose response was lost may have added one twice. */
  private readonly added = new Set<string>();
  private readonly lastFailures = new Map<string, Failure>();
  private readonly failedUndos: (Failure | undefined)[] = [];
  private isUndoing = false;

  constructor(private readonly record: Journaled) {
    const wakes = entriesOf(record, 'wake');
    this.waitNameByNotice = new Map(wakes.map(({ notice, name }) => [notice, name]));
  }

  add(entry: Entry): void {
    const forgotten = entry.kind === 'forget' && this.lastFailures.get(entry.name);
    if (forgotten) forgotten.isForgotten = true;
    // Cancelling a dead message runs its failed undos again.
    if (entry.kind === 'death' && this.isUndoing) {
      this.failedUndos.push(this.lastFailures.get(entry.name));
    }
    if (entry.kind === 'cancel') {
      for (const failure of this.failedUndos.splice(0)) if (failure) failure.isForgotten = true;
    }
    const key = keyOf(entry);
    if (this.added.has(key)) return;
    this.added.add(key);
    const converted = this.convert(entry);
    if (converted) this.timeline.push(converted);
  }

  private convert(entry: Entry): TimelineEntry | undefined {
    const { name } = entry;
    const at = new Date(entry.at);
    switch (entry.kind) {
      case 'step':
        return { kind: 'step', name, result: fromValue(entry), at };
      case 'wait':
        return toWait(this.record, entry);
      case 'notice': {
        const takenBy = this.waitNameByNotice.get(entry.id) ?? null;
        return { kind: 'notice', name, at, value: fromValue(entry), takenBy };
      }
      case 'try':
      case 'failure':
        return this.toFailure(entry);
      case 'undoing':
        this.isUndoing = true;
        if (entry.value === undefined) return undefined;
        return { kind: 'undoing', name, at, error: errorOf(entry) };
      case 'undo':
      case 'cancel':
        return { kind: entry.kind, name, at };
      default:
        return undefined;
    }
  }

  private toFailure(entry: Extract<Entry, { kind: 'try' | 'failure' }>): Failure | undefined {
    const { name, attempt } = entry;
    if (entry.kind === 'try' && entry.isSnooze) return undefined;
    const previous = this.lastFailures.get(name)?.error.message ?? '';
    const failure: Failure = {
      kind: 'failure',
      name,
      at: new Date(entry.at),
      attempt,
      error: entry.kind === 'try' ? { message: entry.error ?? previous } : errorOf(entry),
      retryAt: entry.kind === 'try' ? new Date(entry.retryAt) : null,
      isUndo: this.isUndoing,
      isForgotten: false,
    };
    this.lastFailures.set(name, failure);
    return failure;
  }
}

function errorOf(entry: { value?: unknown }): { message: string } {
  const { message, name } = Object(fromValue(entry)) as { message?: string; name?: string };
  return { message: String(message || (name ?? '')) };
}

/** Returns a text that two entries share only if one is a repeated write of the other. */
function keyOf(entry: Entry): string {
  const { kind, name, at } = entry;
  if (kind === 'notice') return `${kind} ${entry.id}`;
  if (kind === 'try' || kind === 'failure') return `${kind} ${at} ${entry.attempt} ${name}`;
  return kind === 'cancel' ? `${kind} ${at}` : `${kind} ${name}`;
}
