import { performance } from 'node:perf_hooks';
import type { Deadline } from '../../core/deadline.js';
import { groupBy } from '../../core/group.js';
import { copyTopicOf, type Subscriber } from '../../core/message/subscriber.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Requests } from '../../requests/requests.js';
import { cell, ownId } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../../storage/retry-on-conflict.js';

const ID = ownId('subscriptions', 'all');

/** One subscription, as it is stored. */
export interface StoredSubscription extends Subscriber {
  /** Whether the subscriber has steps, and so takes copies without a key. */
  steps: boolean;
  /** When the subscription was first stored. */
  since: number;
}

type Change = (stored: readonly StoredSubscription[]) => StoredSubscription[] | undefined;

/**
 * The subscriptions of all topics, which one cell holds, as this process last read them. There is
 * one cell so that a boot learns of them all with one read, whichever topics it handles.
 */
export class SubscriptionList {
  /** Called when a read has found a change. */
  onChange = () => {};
  all: readonly StoredSubscription[] = [];
  private byTopic = new Map<string, StoredSubscription[]>();
  private byCopyTopic = new Map<string, StoredSubscription>();
  private version: string | null = null;
  /** When the latest read that succeeded began, by `performance.now`. */
  private readAt = -Infinity;
  /** The reads and writes run one at a time, so that an older answer cannot replace a newer one. */
  private latest: Promise<unknown> = Promise.resolve();
  private queuedRefresh?: Promise<void>;

  constructor(private readonly requests: Requests) {}

  /** How many milliseconds ago the list was known to be current. */
  get age(): number {
    return performance.now() - this.readAt;
  }

  of(topic: string): readonly StoredSubscription[] {
    return this.byTopic.get(topic) ?? [];
  }

  /** Returns the subscription whose copies are in this topic, if there is one. */
  ownerOf(copyTopic: string): StoredSubscription | undefined {
    return this.byCopyTopic.get(copyTopic);
  }

  /** Makes the next check of `age` lead to a read. */
  expire(): void {
    this.readAt = -Infinity;
  }

  /** Resolves after a read that began after this call. Callers that come together share one. */
  refresh(): Promise<void> {
    this.queuedRefresh ??= this.enqueue(async (deadline) => {
      this.queuedRefresh = undefined;
      await this.read(deadline);
    });
    return this.queuedRefresh;
  }

  /** Stores what `change` returns for the current list. If that is nothing, it returns `false`. */
  update(change: Change): Promise<boolean> {
    return this.enqueue((deadline) => {
      const attempt = async () => {
        await this.read(deadline);
        const list = change(this.all);
        if (!list) return false;
        const record = list.length > 0 ? cell(ID, { list }, NEVER) : null;
        if (!(await this.requests.storage.swap(ID, this.version, record, deadline))) {
          return CONFLICT;
        }
        this.adopt(record);
        return true;
      };
      return retryOnConflict<boolean>(attempt, () => throwKeptChanging(ID), deadline);
    });
  }

  private enqueue<T>(work: (deadline: Deadline) => Promise<T>): Promise<T> {
    const result = this.latest.then(() => this.requests.send((_, deadline) => work(deadline)));
    this.latest = result.catch(() => undefined);
    return result;
  }

  private async read(deadline: Deadline): Promise<void> {
    const began = performance.now();
    const record = await deadline.within(() => this.requests.storage.get(ID, deadline));
    this.readAt = began;
    this.adopt(record);
  }

  private adopt(record: MessageRecord | null): void {
    const version = record?.version ?? null;
    if (version === this.version) return;
    const list = record?.payload?.list;
    this.version = version;
    this.all = Array.isArray(list) ? list.filter(isSubscription) : [];
    this.byTopic = groupBy(this.all, ({ topic }) => topic);
    this.byCopyTopic = new Map(this.all.map((each) => [copyTopicOf(each), each]));
    this.onChange();
  }
}

function isSubscription(value: unknown): value is StoredSubscription {
  const { topic, name } = Object(value) as Partial<StoredSubscription>;
  return typeof topic === 'string' && typeof name === 'string';
}
