import { groupBy } from '../../../core/group.js';
import { sizeOf } from '../../../core/message/bson.js';
import type { Parent } from '../../../core/terms/terms.js';
import { unique } from '../../../core/unique.js';
import type { Scope } from '../../../engine/pipeline.js';
import { toMessage } from '../../../producer/queries.js';
import { weightOf } from '../../../requests/batch-size.js';
import { NO_LEASE, type LaneItem } from '../../../requests/lane-handler.js';
import { Lane } from '../../../requests/lane.js';
import type { Requests } from '../../../requests/requests.js';
import { entriesOf, type ChildEntry } from '../../../storage/journal.js';
import { stateOf, type BriefRecord, type MessageRecord } from '../../../storage/record.js';
import type { WakeUp } from '../../../storage/storage.js';
import { addToTally, hasEnded, haveAllEnded, tallyOf } from './child-tally.js';
import { bytesBesidePayload } from '../size-limits.js';
import { appendAndWake, type EntriesToAdd } from '../append-and-wake.js';

const REPORT = "tell a child's parent of its end";
/** An error message that does not fit in the parent is cut to this many characters. */
const SHORT_ERROR_LENGTH = 200;
/**
 * How long a report is retried while the parent is locked. If it gives up, `WaitingParents` finds
 * the child's end later.
 */
const MAX_LOCK_WAIT = 2_000;

/** How one child ended. */
export type ChildEnd = { parent: Parent } & Pick<
  ChildEntry,
  'outcome' | 'value' | 'error' | 'overflowed'
>;

interface Report extends LaneItem {
  end: ChildEnd;
  since: number;
  finish: (isWritten: boolean) => void;
}

/** Returns the end that a transactional child wrote to its own journal as part of its commit. */
export function committedEndOf(record: MessageRecord, parent: Parent): ChildEnd {
  const { value, overflowed } = entriesOf(record, 'child')[0] ?? {};
  return {
    parent,
    outcome: 'acked',
    ...(value !== undefined && { value }),
    ...(overflowed && { overflowed }),
  };
}

/** Writes the ends of children to the journals of their parents. Each write is safe to repeat. */
export class ChildReporter {
  private readonly lane: Lane<Report, true>;
  private readonly queued = new Set<Report>();

  constructor(
    private readonly requests: Requests,
    private readonly wake: (wakeUp: WakeUp) => void,
    private readonly maxSize: number,
  ) {
    this.lane = new Lane<Report, true>(requests, {
      action: REPORT,
      // Siblings write to the same record, so two batches at once would only conflict.
      inOrder: true,
      send: async (_, reports, deadline) => {
        await this.report(
          reports.map(({ end }) => end),
          { deadline },
        );
        return reports.map(() => true);
      },
      probe: (storage, deadline) => storage.remove([NO_LEASE.id], undefined, deadline),
      isWanted: () => true,
      done: (report) => report.finish(true),
      failed(report, { kind, error }) {
        if (kind === 'locked' && performance.now() - report.since < MAX_LOCK_WAIT) return true;
        requests.storageHealth.emitError(REPORT, error);
        report.finish(false);
        return false;
      },
    });
    requests.onClose(() => this.queued.forEach(({ finish }) => finish(false)));
  }

  /**
   * Queues the report to be written in a batch with others. A locked parent delays only the reports
   * of its own children. Resolves to whether the report was written.
   */
  reportSoon(end: ChildEnd): Promise<boolean> {
    if (this.requests.closed) return Promise.resolve(false);
    return new Promise((resolve) => {
      const finish = (isWritten: boolean) => {
        this.queued.delete(report);
        resolve(isWritten);
      };
      const weight = weightOf(sizeOf(end));
      const report = { end, finish, weight, since: performance.now(), tries: 0 };
      this.queued.add(report);
      this.lane.add(report);
    });
  }

  /** Writes the reports at once, as part of the caller's request or transaction. */
  async report(ends: ChildEnd[], scope: Scope): Promise<void> {
    const { storage, clock } = this.requests;
    const now = clock.now();
    const byParent = groupBy(ends, ({ parent }) => parent.id);
    const additions = [...byParent].map(
      ([id, siblings]) => [id, this.entriesFor(siblings, now)] as const,
    );
    const planBriefly = async (id: string) => {
      const parent = toMessage(await storage.getBrief(id, scope.deadline, scope.session));
      return parent ? this.planFromTally(parent, byParent.get(id)!, now) : [];
    };
    // A session allows only one request at a time, so it writes to one parent after another.
    const parts = scope.session ? additions.map((one) => [one]) : [additions];
    for (const part of parts) {
      await appendAndWake(new Map(part), { storage, now, wake: this.wake, ...scope }, planBriefly);
    }
  }

  /** Returns `undefined` if the parent has no tally that covers all these ends. */
  private planFromTally(parent: BriefRecord, all: ChildEnd[], now: number) {
    const ends = all.filter((end) => end.parent.version === parent.version);
    if (ends.length === 0) return [];
    const tally = tallyOf(parent, ends[0]!.parent.name);
    if (!tally || ends.some((end) => end.parent.name !== tally.name)) return undefined;
    const entries = this.toEntries(ends, now, tally.size, ({ index }) => hasEnded(tally, index));
    if (entries.length === 0) return [];

    const { id, version, token, topic, format, summary: seen } = parent;
    const revision = unique();
    const next = { ...addToTally(tally, entries), revision };
    const isWaiting =
      token === null && parent.attempts === 0 && stateOf(parent, now) === 'scheduled';
    const wakes = isWaiting && seen!.waiting === tally.name && haveAllEnded(next);
    const summary = { ...seen, revision, tally: next };
    const set = { format, summary, ...(wakes && parent.visibleAt > now && { visibleAt: now }) };
    return [{ id, version, token, topic, seen, entries, set }];
  }

  /** Makes the entries for one parent from its whole record. */
  private entriesFor(all: ChildEnd[], at: number): EntriesToAdd {
    return (record) => {
      if (!record) return [];
      const ends = all.filter(({ parent }) => parent.version === record.version);
      const size = sizeOf(record.payload) + bytesBesidePayload(record);
      const reported = new Set(entriesOf(record, 'child').map(keyOf));
      return this.toEntries(ends, at, size, (link) => reported.has(keyOf(link)));
    };
  }

  /** Skips the ends that are reported already. `parentSize` is the size before the new entries. */
  private toEntries(
    ends: ChildEnd[],
    at: number,
    parentSize: number,
    isReported: (link: Parent) => boolean,
  ): ChildEntry[] {
    const entries = new Map<string, ChildEntry>();
    let size = parentSize;
    for (const { parent, ...end } of ends) {
      if (isReported(parent) || entries.has(keyOf(parent))) continue;
      let entry: ChildEntry = { kind: 'child', name: parent.name, index: parent.index, at, ...end };
      if (size + sizeOf(entry) > this.maxSize) entry = shortened(entry);
      size += sizeOf(entry);
      entries.set(keyOf(parent), entry);
    }
    return [...entries.values()];
  }
}

/** Identifies a child among all those of its parent. */
function keyOf({ name, index }: Pick<Parent, 'name' | 'index'>): string {
  return `${index} ${name}`;
}

/** Drops the result and cuts the error of an entry that would exceed `maxMessageSize`. */
function shortened({ value, error, ...entry }: ChildEntry): ChildEntry {
  return {
    ...entry,
    ...(value !== undefined && { overflowed: true }),
    ...(error !== undefined && { error: error.slice(0, SHORT_ERROR_LENGTH).toWellFormed() }),
  };
}
