import { groupBy } from '../../core/group.js';
import { sizeOf } from '../../core/message/bson.js';
import type { Parent } from '../../core/terms/terms.js';
import type { Scope } from '../../engine/pipeline.js';
import { weightOf } from '../../requests/batch-size.js';
import { NO_LEASE, type LaneItem } from '../../requests/lane-handler.js';
import { Lane } from '../../requests/lane.js';
import type { Requests } from '../../requests/requests.js';
import { entriesOf, type ChildEntry } from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';
import type { WakeUp } from '../../storage/storage.js';
import { endedChildrenOf } from './child-writer.js';
import { bytesBesidePayload } from './size-limits.js';
import { appendAndWake, type EntriesToAdd } from './append-and-wake.js';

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
    const additions = [...groupBy(ends, ({ parent }) => parent.id)].map(
      ([id, siblings]) => [id, this.entriesFor(siblings, now)] as const,
    );
    // A session allows only one request at a time, so it writes to one parent after another.
    const parts = scope.session ? additions.map((one) => [one]) : [additions];
    for (const part of parts) {
      await appendAndWake(new Map(part), { storage, now, wake: this.wake, ...scope });
    }
  }

  /**
   * Makes the entries for one parent. It skips ends that the journal already has, and ends that
   * belong to another version of the parent.
   */
  private entriesFor(ends: ChildEnd[], at: number): EntriesToAdd {
    return (record) => {
      if (!record) return [];
      let size = sizeOf(record.payload) + bytesBesidePayload(record);
      const byWait = groupBy(
        ends.filter(({ parent }) => parent.version === record.version),
        ({ parent }) => parent.name,
      );
      return [...byWait].flatMap(([name, group]) => {
        const ended = endedChildrenOf(record, name);
        return group.flatMap(({ parent: { index }, ...end }) => {
          if (ended.has(index)) return [];
          let entry: ChildEntry = { kind: 'child', name, index, at, ...end };
          if (size + sizeOf(entry) > this.maxSize) entry = shortened(entry);
          size += sizeOf(entry);
          ended.set(index, entry);
          return entry;
        });
      });
    };
  }
}

/** Drops the result and cuts the error of an entry that would exceed `maxMessageSize`. */
function shortened({ value, error, ...entry }: ChildEntry): ChildEntry {
  return {
    ...entry,
    ...(value !== undefined && { overflowed: true }),
    ...(error !== undefined && { error: error.slice(0, SHORT_ERROR_LENGTH).toWellFormed() }),
  };
}
