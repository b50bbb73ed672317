import type { Requests } from '../../requests/requests.js';
import type { Outline } from '../../storage/extension.js';
import { claimedFormats, Format, isArrival, isKeyed } from '../../storage/formats.js';
import type { Position } from '../../storage/storage.js';

const CLAIMED = Object.values(claimedFormats({ turnEnd: 0 })).flat();
/** A read starts small and grows, so that it does not read many records that are not due yet. */
const PAGE = { first: 16, firstOfNew: 3, growth: 4 };

export interface DueRecords {
  /** In order of time. */
  due: Outline[];
  /** Whether a message with a key is due, which only a claim can meet. */
  hasArrival: boolean;
  /** When the next record falls due. */
  nextAt: number;
}

/** Reads which records of a topic are due, without leasing them. */
export class DueReader {
  /** How many were due at the last read, which is the best guess for the next. */
  private lastCount = 0;

  constructor(
    private readonly requests: Requests,
    private readonly topic: string,
  ) {}

  /** Reads up to `most` of the earliest records that a claim could lease. */
  async readAll(dueBy: number, most: number): Promise<DueRecords> {
    const [first, [arrival]] = await Promise.all([
      this.peekPastDue(dueBy, most),
      this.peek([Format.arrived], 1),
    ]);
    const due = first.filter(({ visibleAt }) => visibleAt <= dueBy);
    this.lastCount = due.length;
    const arrivesAt = arrival?.visibleAt ?? Infinity;
    const nextAt = Math.min(first[due.length]?.visibleAt ?? Infinity, arrivesAt);
    return { due, hasArrival: arrivesAt <= dueBy, nextAt };
  }

  /**
   * Reads only the messages that fell due from `from` on. Gives nothing if it meets anything but
   * up to `most` messages with no key, since only `readAll` can tell what is to be claimed then.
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

  /** Reads until it has `most` records, or one that is not due. */
  private async peekPastDue(dueBy: number, most: number): Promise<Outline[]> {
    let limit = Math.min(most, Math.max(PAGE.first, 2 * this.lastCount));
    for (;;) {
      const first = await this.peek(CLAIMED, limit);
      if (limit === most || first.length < limit || first.at(-1)!.visibleAt > dueBy) return first;
      limit = Math.min(most, limit * PAGE.growth);
    }
  }

  private peek(formats: readonly number[], limit: number): Promise<Outline[]> {
    const range = { topic: this.topic, formats, limit };
    return this.requests.send((storage, deadline) => storage.peek(range, deadline));
  }
}
