import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { RequestTimeout } from '../core/deadline.js';
import { backoff, STORAGE_RETRY } from '../core/retry.js';
import { isUnfinished } from '../core/unfinished-batch.js';
import { BatchSize, takeBatch } from './batch-size.js';
import {
  toWriteFailure,
  type LaneHandler,
  type LaneItem,
  type WriteFailure,
} from './lane-handler.js';
import { Parking } from './parking.js';
import type { Requests } from './requests.js';

/** Requests in flight: for new items, and for the halves of batches that failed. */
const IN_FLIGHT = { fresh: 3, halves: 2 };

/**
 * How long a write waits for a locked record. It is short once a lock is suspected. It grows again
 * for a parked record, as MongoDB cannot tell a write that is locked from one that is slow.
 */
export const LOCK_WAIT = { usual: 400, brief: 30, longest: 2_000 };

/** A request ends a little before its callers are refused, which leaves time for a smaller one. */
const SHARE_OF_TIMEOUT = 0.9;

/**
 * Joins writes of one kind into batches, and keeps a few in flight. A batch that fails is halved
 * until the record at fault is alone. That one is parked, and the rest go on.
 */
export class Lane<T extends LaneItem, R> {
  /** The database as a whole did not take the latest request. */
  failing = false;
  private queue: T[] = [];
  private readonly halves: T[][] = [];
  private readonly parking = new Parking<T>((item, round) => this.retryParked(item, round));
  private readonly size = new BatchSize();
  private readonly inFlight = { fresh: 0, halves: 0 };
  private imminent = false;
  private lingering?: NodeJS.Timeout;
  private resting?: NodeJS.Timeout;
  private rechecking?: NodeJS.Timeout;
  private outages = 0;

  constructor(
    private readonly requests: Requests,
    private readonly laneHandler: LaneHandler<T, R>,
  ) {
    requests.onClose(() => this.close());
  }

  /** Whether a request is under way or about to be. What waits out trouble does not count. */
  get busy(): boolean {
    return this.sending > 0 || this.imminent || this.lingering !== undefined;
  }

  add(item: T): void {
    if (this.requests.closed) return;
    this.queue.push(item);
    this.plan();
  }

  private get sending(): number {
    return this.inFlight.fresh + this.inFlight.halves;
  }

  private isOpen(road: 'fresh' | 'halves'): boolean {
    return this.laneHandler.inOrder ? this.sending === 0 : this.inFlight[road] < IN_FLIGHT[road];
  }

  /** What arrives in one turn of the event loop, or during earlier writes, goes together. */
  private plan(): void {
    if (this.imminent || this.resting || this.queue.length === 0) return;
    if (!this.isOpen('fresh') || (this.laneHandler.inOrder && this.halves.length > 0)) return;
    const linger = this.queue.length < this.size.current ? (this.laneHandler.linger?.() ?? 0) : 0;
    if (linger > 0) return void (this.lingering ??= setTimeout(() => this.flush(), linger));
    this.stopLingering();
    this.imminent = true;
    setImmediate(() => this.flush());
  }

  private flush(): void {
    this.stopLingering();
    this.imminent = false;
    const keeps = (item: T) => this.laneHandler.keeps(item);
    const batch = takeBatch(this.queue, this.size.current).filter(keeps);
    // All at once, as after an outage most of a long queue may be unwanted.
    if (batch.length === 0) this.putBack(this.queue.splice(0).filter(keeps));
    else void this.carry('fresh', batch, LOCK_WAIT.usual);
    this.proceed();
  }

  private proceed(): void {
    if (this.requests.closed) return;
    while (this.isOpen('halves') && this.halves.length > 0) {
      const half = this.halves.pop()!.filter((item) => this.laneHandler.keeps(item));
      if (half.length > 0) void this.carry('halves', half, LOCK_WAIT.brief);
    }
    this.plan();
    // With nothing left to send, only a probe can tell when the outage is over.
    if (this.failing) this.rechecking ??= this.afterBackoff(() => void this.recheck());
  }

  private async carry(road: 'fresh' | 'halves', batch: T[], lockWait: number): Promise<void> {
    this.inFlight[road]++;
    this.requests.storageHealth.asked(this.laneHandler.action);
    const failure = await this.send(batch, lockWait);
    if (failure) await this.recover(failure.left, failure.failure);
    else this.answered();
    this.inFlight[road]--;
    // The minute of a request that hangs counts from the last success of another.
    if (this.sending > 0) this.requests.storageHealth.asked(this.laneHandler.action);
    this.proceed();
  }

  /** Hands out the results that there are, and gives the items that have none. */
  private async send(batch: T[], lockWait: number) {
    const { laneHandler, requests } = this;
    for (const item of batch) item.tries++;
    let results: readonly (R | undefined)[] = [];
    let failure: WriteFailure | undefined;
    try {
      const limits = { length: requests.timeout * SHARE_OF_TIMEOUT, lockWait };
      results = await requests.send(
        (storage, deadline) => laneHandler.send(storage, batch, deadline),
        limits,
      );
    } catch (error) {
      if (isUnfinished<R>(error)) results = error.results;
      failure = toWriteFailure(error);
    }

    const left: T[] = [];
    batch.forEach((item, index) => {
      const result = results[index];
      if (result === undefined) left.push(item);
      else laneHandler.done(item, result);
    });
    if (left.length === 0 || requests.closed) return undefined;
    failure ??= toWriteFailure(new Error('The storage gave no result for it.'));
    return { left, failure };
  }

  private async recover(left: T[], failure: WriteFailure): Promise<void> {
    const { laneHandler } = this;
    const { kind, error } = failure;
    if (kind !== 'locked') laneHandler.troubled?.(error);
    if (kind === 'timeout') {
      this.requests.storageHealth.failed(laneHandler.action, error);
      this.failing = true;
      this.size.timedOut(left.length > 1 ? left.reduce((sum, { weight }) => sum + weight, 0) : 1);
      if (left.length > 1) return this.putBack(left);
    }

    const outage = kind === 'outage' || (kind !== 'locked' && (await this.probe()));
    if (outage) return this.waitOut(left, error);
    if (kind !== 'timeout') this.answered();
    if (left.length > 1) {
      const middle = left.length >> 1;
      this.halves.push(left.slice(middle), left.slice(0, middle));
    } else if (laneHandler.failed(left[0]!, failure)) {
      this.parking.add(left[0]!, 0);
    }
  }

  private async retryParked(item: T, round: number): Promise<void> {
    if (!this.laneHandler.keeps(item)) return;
    const lockWait = Math.min(LOCK_WAIT.longest, LOCK_WAIT.brief * 2 ** (round - 1));
    const failure = await this.send([item], lockWait);
    if (!failure) this.answered();
    else if (this.laneHandler.failed(item, failure.failure)) this.parking.add(item, round);
  }

  private waitOut(left: T[], error: unknown): void {
    if (this.requests.closed) return;
    if (!(error instanceof RequestTimeout))
      this.requests.storageHealth.failed(this.laneHandler.action, error);
    this.failing = true;
    const again = left.filter((item) => this.laneHandler.failed(item, { kind: 'outage', error }));
    this.putBack(again);
    if (again.length === 0) return;
    this.stopLingering();
    this.resting ??= this.afterBackoff(() => {
      this.resting = undefined;
      this.proceed();
    });
  }

  private async recheck(): Promise<void> {
    const idle = () => this.failing && !this.busy && this.queue.length === 0;
    if (idle()) {
      const failure = await this.probe();
      if (failure && idle())
        this.requests.storageHealth.failed(this.laneHandler.action, failure.error);
      else if (idle()) this.answered();
    }
    this.rechecking = undefined;
    this.proceed();
  }

  /** Gives its error, if the database as a whole takes no such write now. */
  private probe(): Promise<{ error: unknown } | undefined> {
    return this.requests.send(this.laneHandler.probe).then(
      () => undefined,
      (error: unknown) => ({ error }),
    );
  }

  private answered(): void {
    this.failing = false;
    this.outages = 0;
    this.size.succeeded();
    this.requests.storageHealth.settled(this.laneHandler.action);
  }

  private putBack(items: T[]): void {
    this.queue = items.concat(this.queue);
  }

  private afterBackoff(step: () => void): NodeJS.Timeout {
    return setTimeout(step, backoff(STORAGE_RETRY, ++this.outages));
  }

  private stopLingering(): void {
    clearTimeout(this.lingering);
    this.lingering = undefined;
  }

  private close(): void {
    this.queue = [];
    this.halves.length = 0;
    this.parking.clear();
    this.stopLingering();
    clearTimeout(this.resting);
    clearTimeout(this.rechecking);
  }
}
