import type { Requests } from '../../requests/requests.js';
import type { Outline } from '../../storage/extension.js';
import { claimedFormats, Format, isArrival, isKeyed } from '../../storage/formats.js';
import type { Position } from '../../storage/storage.js';

/** All the formats that a claim leases, including turns and marks. */
const CLAIMED_FORMATS = Object.values(claimedFormats({ turnEnd: 0 })).flat();
/** A read starts small and grows, so that it does not read many records that are not due yet. */
const PAGE = { first: 16, firstOfNew: 3, growth: 4 };

export interface DueRecords {
  /** The due records that a claim could lease, in order of `visibleAt`. */
  due: Outline[];
  /** Whether an arrival is due. A claim must then be made, because that is what lines it up. */
  hasArrival: boolean;
  /** When the next record falls due. */
  nextAt: number;
}

/** Reads which records of a topic are due, without leasing them. */
export class DueReader {
  /** How many records were due at the previous read, which is the best guess for the next. */
  private lastCount = 0;

  constructor(
    private readonly requests: Requests,
    private readonly topic: string,
  ) {}

  /** Reads up to `most` of the earliest records that a claim could lease. */
  async readAll(dueBy: number, most: number): Promise<DueRecords> {
    const [first, [arrival]] = await Promise.all([
      this.peekUntilNotDue(dueBy, most),
      this.peek([Format.arrived], 1),
    ]);
    const due = first.filter(({ visibleAt }) => visibleAt <= dueBy);
    this.lastCount = due.length;
    const arrivesAt = arrival?.visibleAt ?? Infinity;
    const nextAt = Math.min(first[due.length]?.visibleAt ?? Infinity, arrivesAt);
    return { due, hasArrival: arrivesAt <= dueBy, nextAt };
  }

  /**
   * Reads only the messages without a key that fell due between `from` and `dueBy`. Returns
   * `undefined` if a turn, a mark or an arrival is due, or if there are far more than `most`
   * messages, because only `readAll` can tell what to claim then.
   */
  async readNew(from: number, dueBy: number, most: number) {
    const { requests, topic } = this;
    const [internal] = await this.peek([Format.turn, Format.mark, Format.arrived], 1);
    const internalAt = internal?.visibleAt ?? Infinity;
    if (internalAt <= dueBy) return undefined;

    const due: Pick<Outline, 'id' | 'dueAt' | 'visibleAt'>[] = [];
    let after: Position = { topic, visibleAt: from, id: '' };
    for (let limit = PAGE.firstOfNew; limit <= PAGE.growth * most; limit *= PAGE.growth) {
      const query = { topic, after, limit };
      const page = await requests.send((storage, deadline) => storage.list(query, dueBy, deadline));
      for (const record of page) {
        const { id, dueAt, visibleAt } = record;
        if (visibleAt > dueBy) return { due, nextAt: Math.min(visibleAt, internalAt) };
        if (isArrival(record)) return undefined;
        if (!isKeyed(record)) due.push({ id, dueAt, visibleAt });
        after = { topic, visibleAt, id };
      }
      if (page.length < limit) return { due, nextAt: internalAt };
    }
    return undefined;
  }

  /** Reads ever larger pages, until it has `most` records, all records, or one that is not due. */
  private async peekUntilNotDue(dueBy: number, most: number): Promise<Outline[]> {
    let limit = Math.min(most, Math.max(PAGE.first, 2 * this.lastCount));
    for (;;) {
      const first = await this.peek(CLAIMED_FORMATS, limit);
      if (limit === most || first.length < limit || first.at(-1)!.visibleAt > dueBy) return first;
      limit = Math.min(most, limit * PAGE.growth);
    }
  }

  private peek(formats: readonly number[], limit: number): Promise<Outline[]> {
    const range = { topic: this.topic, formats, limit };
    return this.requests.send((storage, deadline) => storage.peek(range, deadline));
  }
}
