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
import { endedOf } from './child-writer.js';
import { bytesBeside } from './size-limits.js';
import { appendAndWake, type EntriesToAdd } from './append-and-wake.js';

const REPORT = "tell a child's parent of its end";
/** What is left of an error that does not fit. */
const SHORT_ERROR = 200;
/** How long a report waits for a parent that is locked. The parent finds out by itself later. */
const PATIENCE = 2_000;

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

/** Gives the end that a child kept in its own journal when its transaction committed. */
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
      keeps: () => true,
      done: (report) => report.finish(true),
      failed(report, { kind, error }) {
        if (kind === 'locked' && performance.now() - report.since < PATIENCE) return true;
        requests.storageHealth.report(REPORT, error);
        report.finish(false);
        return false;
      },
    });
    requests.onClose(() => this.queued.forEach(({ finish }) => finish(false)));
  }

  /** Reports in a batch with others, where a locked parent holds up only its own. Gives whether it did. */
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

  /** Reports as a part of the caller's own request or transaction. */
  async report(ends: ChildEnd[], scope: Scope): Promise<void> {
    const { storage, clock } = this.requests;
    const now = clock.now();
    const news = [...groupBy(ends, ({ parent }) => parent.id)].map(
      ([id, own]) => [id, this.newsOf(own, now)] as const,
    );
    // A session takes one request at a time.
    for (const part of scope.session ? news.map((one) => [one]) : [news]) {
      await appendAndWake(new Map(part), { storage, now, wake: this.wake, ...scope });
    }
  }

  private newsOf(ends: ChildEnd[], at: number): EntriesToAdd {
    return (record) => {
      if (!record) return [];
      let size = sizeOf(record.payload) + bytesBeside(record);
      const own = groupBy(
        ends.filter(({ parent }) => parent.version === record.version),
        ({ parent }) => parent.name,
      );
      return [...own].flatMap(([name, group]) => {
        const ended = endedOf(record, name);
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

function shortened({ value, error, ...entry }: ChildEntry): ChildEntry {
  return {
    ...entry,
    ...(value !== undefined && { overflowed: true }),
    ...(error !== undefined && { error: error.slice(0, SHORT_ERROR).toWellFormed() }),
  };
}
