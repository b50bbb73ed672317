import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { RequestTimeout } from '../core/deadline.js';
import { backoff, STORAGE_RETRY } from '../core/retry.js';
import { isUnfinished } from '../core/unfinished-batch.js';
import { BatchSize, dequeueBatch } from './batch-size.js';
import {
  toWriteFailure,
  type LaneHandler,
  type LaneItem,
  type WriteFailure,
} from './lane-handler.js';
import { Parking } from './parking.js';
import type { Requests } from './requests.js';

/**
 * How many requests may be in flight: for items from the queue, and for halves of failed batches.
 */
const IN_FLIGHT = { fresh: 3, halves: 2 };

type BatchKind = keyof typeof IN_FLIGHT;

/**
 * How many milliseconds a write waits for a locked record. The wait is `brief` once a lock is
 * suspected. For a parked record it then doubles with each retry, up to `longest`, because on
 * MongoDB a write that waits for a lock cannot be told from one that is only slow.
 */
export const LOCK_WAIT = { usual: 400, brief: 30, longest: 2_000 };

/**
 * The share of `requestTimeout` that one batch may take. A batch times out a little before its
 * callers do, which leaves time to try a smaller batch.
 */
const SHARE_OF_TIMEOUT = 0.9;

/**
 * Joins writes of one kind into batches, and keeps a few batches in flight.
 *
 * If a batch fails because of one record, which is locked or refused, it is split in halves until
 * that record is alone. The record is then parked and retried apart, so that it delays no other
 * write. If a batch times out, its items are sent again in smaller batches. In an outage, the items
 * that the `LaneHandler` wants to retry go back into the queue, and the lane backs off.
 */
export class Lane<T extends LaneItem, R> {
  /**
   * Whether the latest request timed out or met an outage, as opposed to a problem with a record.
   */
  failing = false;
  private queue: T[] = [];
  /** The halves of failed batches. It is a stack, with the half to send next on top. */
  private readonly halves: T[][] = [];
  private readonly parking = new Parking<T>((item, retries) => this.retryParked(item, retries));
  private readonly size = new BatchSize();
  private readonly inFlight = { fresh: 0, halves: 0 };
  private isFlushScheduled = false;
  private lingerTimer?: NodeJS.Timeout;
  /** Set while the lane backs off after an outage. No new flush is scheduled until it fires. */
  private backoffTimer?: NodeJS.Timeout;
  private recheckTimer?: NodeJS.Timeout;
  /** How many backoffs there have been since the database last answered. */
  private backoffs = 0;

  constructor(
    private readonly requests: Requests,
    private readonly laneHandler: LaneHandler<T, R>,
  ) {
    requests.onClose(() => this.close());
  }

  /** Whether a request is in flight or about to be. Parked items and a backoff do not count. */
  get busy(): boolean {
    return this.totalInFlight > 0 || this.isFlushScheduled || this.lingerTimer !== undefined;
  }

  add(item: T): void {
    if (this.requests.closed) return;
    this.queue.push(item);
    this.scheduleFlush();
  }

  private get totalInFlight(): number {
    return this.inFlight.fresh + this.inFlight.halves;
  }

  private canSend(batchKind: BatchKind): boolean {
    return this.laneHandler.inOrder
      ? this.totalInFlight === 0
      : this.inFlight[batchKind] < IN_FLIGHT[batchKind];
  }

  /**
   * Schedules the next batch from the queue. It is not sent at once, so that the items that are
   * added in one tick of the event loop, or while earlier batches are in flight, share a batch.
   */
  private scheduleFlush(): void {
    if (this.isFlushScheduled || this.backoffTimer || this.queue.length === 0) return;
    const mustWaitForHalves = this.laneHandler.inOrder && this.halves.length > 0;
    if (!this.canSend('fresh') || mustWaitForHalves) return;
    const linger = this.queue.length < this.size.current ? (this.laneHandler.linger?.() ?? 0) : 0;
    if (linger > 0) {
      this.lingerTimer ??= setTimeout(() => this.flush(), linger);
      return;
    }
    this.stopLingering();
    this.isFlushScheduled = true;
    setImmediate(() => this.flush());
  }

  private flush(): void {
    this.stopLingering();
    this.isFlushScheduled = false;
    const keeps = (item: T) => this.laneHandler.isWanted(item);
    const batch = dequeueBatch(this.queue, this.size.current).filter(keeps);
    // If the whole batch was dropped, filter the rest of the queue in one pass. After an outage,
    // most of a long queue may belong to callers that have timed out.
    if (batch.length === 0) this.requeue(this.queue.splice(0).filter(keeps));
    else void this.runBatch('fresh', batch, LOCK_WAIT.usual);
    this.sendNext();
  }

  private sendNext(): void {
    if (this.requests.closed) return;
    while (this.canSend('halves') && this.halves.length > 0) {
      const half = this.halves.pop()!.filter((item) => this.laneHandler.isWanted(item));
      if (half.length > 0) void this.runBatch('halves', half, LOCK_WAIT.brief);
    }
    this.scheduleFlush();
    // If there is nothing left to send, only a probe can show that the outage is over.
    if (this.failing) {
      this.recheckTimer ??= this.afterBackoff(() => {
        void this.recheckOutage();
      });
    }
  }

  private async runBatch(batchKind: BatchKind, batch: T[], lockWait: number): Promise<void> {
    this.inFlight[batchKind]++;
    this.requests.storageHealth.requested(this.laneHandler.action);
    const unfinished = await this.send(batch, lockWait);
    if (unfinished) await this.recover(unfinished.unwritten, unfinished.failure);
    else this.noteDatabaseWorks();
    this.inFlight[batchKind]--;
    // A success has cleared this action in `StorageHealth`. Register it again for the requests that
    // are still in flight, so that one that hangs counts as stalled a minute after that success.
    if (this.totalInFlight > 0) this.requests.storageHealth.requested(this.laneHandler.action);
    this.sendNext();
  }

  /**
   * Sends one batch, and passes each result to `LaneHandler.done`. Returns the items that got no
   * result together with the failure, or `undefined` if there are none or Pitstop has closed.
   */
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

    const unwritten: T[] = [];
    batch.forEach((item, index) => {
      const result = results[index];
      if (result === undefined) unwritten.push(item);
      else laneHandler.done(item, result);
    });
    if (unwritten.length === 0 || requests.closed) return undefined;
    failure ??= toWriteFailure(new Error('The storage gave no result for it.'));
    return { unwritten, failure };
  }

  /** Decides whether the unwritten items of a failed batch are queued again, split or parked. */
  private async recover(unwritten: T[], failure: WriteFailure): Promise<void> {
    const { laneHandler } = this;
    const { kind, error } = failure;
    if (kind !== 'locked') laneHandler.onBatchError?.(error);
    if (kind === 'timeout') {
      this.requests.storageHealth.failed(laneHandler.action, error);
      this.failing = true;
      this.size.timedOut(
        unwritten.length > 1 ? unwritten.reduce((sum, { weight }) => sum + weight, 0) : 1,
      );
      if (unwritten.length > 1) return this.requeue(unwritten);
    }

    // A refusal or a timeout is an outage too if the probe fails.
    const isOutage = kind === 'outage' || (kind !== 'locked' && (await this.probe()) !== undefined);
    if (isOutage) return this.handleOutage(unwritten, error);
    if (kind !== 'timeout') this.noteDatabaseWorks();
    if (unwritten.length > 1) {
      const middle = unwritten.length >> 1;
      this.halves.push(unwritten.slice(middle), unwritten.slice(0, middle));
    } else if (laneHandler.failed(unwritten[0]!, failure)) {
      this.parking.add(unwritten[0]!, 0);
    }
  }

  private async retryParked(item: T, retries: number): Promise<void> {
    if (!this.laneHandler.isWanted(item)) return;
    const lockWait = Math.min(LOCK_WAIT.longest, LOCK_WAIT.brief * 2 ** (retries - 1));
    const unfinished = await this.send([item], lockWait);
    if (!unfinished) this.noteDatabaseWorks();
    else if (this.laneHandler.failed(item, unfinished.failure)) this.parking.add(item, retries);
  }

  private handleOutage(unwritten: T[], error: unknown): void {
    if (this.requests.closed) return;
    // `recover` has already told `StorageHealth` of a timeout.
    if (!(error instanceof RequestTimeout)) {
      this.requests.storageHealth.failed(this.laneHandler.action, error);
    }
    this.failing = true;
    const toRetry = unwritten.filter((item) =>
      this.laneHandler.failed(item, { kind: 'outage', error }),
    );
    this.requeue(toRetry);
    if (toRetry.length === 0) return;
    this.stopLingering();
    this.backoffTimer ??= this.afterBackoff(() => {
      this.backoffTimer = undefined;
      this.sendNext();
    });
  }

  /** Sends a probe to find out whether an outage is over, unless other writes will show that. */
  private async recheckOutage(): Promise<void> {
    const needsProbe = () => this.failing && !this.busy && this.queue.length === 0;
    if (needsProbe()) {
      const failure = await this.probe();
      if (needsProbe()) {
        if (failure) this.requests.storageHealth.failed(this.laneHandler.action, failure.error);
        else this.noteDatabaseWorks();
      }
    }
    this.recheckTimer = undefined;
    this.sendNext();
  }

  /** Sends the probe. Returns its error if it fails, and `undefined` if it succeeds. */
  private probe(): Promise<{ error: unknown } | undefined> {
    return this.requests.send(this.laneHandler.probe).then(
      () => undefined,
      (error: unknown) => ({ error }),
    );
  }

  /** Records that the database is working, even if it has locked or refused some record. */
  private noteDatabaseWorks(): void {
    this.failing = false;
    this.backoffs = 0;
    this.size.succeeded();
    this.requests.storageHealth.clear(this.laneHandler.action);
  }

  private requeue(items: T[]): void {
    this.queue = items.concat(this.queue);
  }

  private afterBackoff(callback: () => void): NodeJS.Timeout {
    this.backoffs++;
    return setTimeout(callback, backoff(STORAGE_RETRY, this.backoffs));
  }

  private stopLingering(): void {
    clearTimeout(this.lingerTimer);
    this.lingerTimer = undefined;
  }

  private close(): void {
    this.queue = [];
    this.halves.length = 0;
    this.parking.clear();
    this.stopLingering();
    clearTimeout(this.backoffTimer);
    clearTimeout(this.recheckTimer);
  }
}
