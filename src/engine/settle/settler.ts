import { setTimeout as sleep } from 'node:timers/promises';
import type { Clock } from '../../core/clock.js';
import { backoff, STORAGE_RETRY } from '../../core/retry.js';
import { Batcher } from '../../requests/batcher.js';
import type { PitstopStorage, Settlement } from '../../storage/storage.js';
import type { Delivery } from '../delivery.js';
import type { Outcome } from '../outcome.js';
import { toSettlement } from './settlement.js';

/** Claiming waits for acks beyond this, which bounds both memory and what a crash repeats. */
const MAX_UNWRITTEN = 3_000;
const LINGER = 20;
const MAX_REFUSALS = 5;

export interface Ending {
  delivery: Delivery;
  outcome: Outcome;
  settlement: Settlement;
}

export interface SettlerHooks {
  /** Whether more outcomes are about to come, so that waiting makes a larger batch. */
  expectsMore: () => boolean;
  /** `held` is `undefined` when the write was given up. */
  settled: (ending: Ending, held: boolean | undefined) => void;
  failed: (error: unknown) => void;
}

/** Writes outcomes in batches, and again after an error, so that no handler runs twice for one. */
export class Settler {
  private readonly unwritten = new Set<Ending>();
  private readonly batcher: Batcher<Ending>;
  private readonly waiters = new Set<{ pending: Set<Ending>; resolve: () => void }>();
  private patience = new AbortController();
  private failingBatches = 0;

  constructor(
    private readonly storage: PitstopStorage,
    private readonly clock: Clock,
    private readonly hooks: SettlerHooks,
  ) {
    this.batcher = new Batcher({
      write: (batch) => this.write(batch),
      linger: () => (hooks.expectsMore() ? LINGER : 0),
    });
  }

  get size(): number {
    return this.unwritten.size;
  }

  get failing(): boolean {
    return this.failingBatches > 0;
  }

  /** A claim now would outrun the acks, or take back a message that this process has finished. */
  isBehind(now: number): boolean {
    const [oldest] = this.unwritten;
    if (!oldest) return false;
    return this.failing || this.size > MAX_UNWRITTEN || oldest.delivery.leaseEnd <= now;
  }

  add(delivery: Delivery, outcome: Outcome): void {
    delivery.ended = true;
    const settlement = toSettlement(delivery, outcome, this.clock.now());
    const ending = { delivery, outcome, settlement };
    if (outcome.kind === 'ack' && outcome.committed) return this.hooks.settled(ending, true);
    this.unwritten.add(ending);
    this.batcher.add(ending);
  }

  /** Resolves once all that has been added so far is written, or given up. */
  written(): Promise<void> {
    const pending = new Set(this.unwritten);
    if (pending.size === 0) return Promise.resolve();
    return new Promise((resolve) => this.waiters.add({ pending, resolve }));
  }

  /** Writes are repeated until they succeed. */
  persist(): void {
    if (this.patience.signal.aborted) this.patience = new AbortController();
  }

  /** Leaves what is still unwritten to its lease. Until `persist`, a write is tried only once. */
  giveUp(): void {
    this.patience.abort();
    for (const ending of this.unwritten) this.finish(ending, undefined);
  }

  private async write(batch: Ending[]): Promise<void> {
    const settlements = batch.map((ending) => ending.settlement);
    const { signal } = this.patience;
    let held: boolean[] | undefined;
    try {
      held = await this.storage.settle(settlements);
    } catch (error) {
      this.failingBatches++;
      held = await this.retry(batch, error, signal);
      this.failingBatches--;
    }
    batch.forEach((ending, index) => this.finish(ending, held?.[index]));
  }

  private async retry(batch: Ending[], error: unknown, signal: AbortSignal) {
    let refusals = 0;
    for (let failures = 1; refusals < MAX_REFUSALS && !signal.aborted; failures++) {
      this.hooks.failed(error);
      try {
        await sleep(backoff(STORAGE_RETRY, failures), undefined, { signal });
        await this.storage.now();
        // The database answers. If it will not take this write, even that must end some time.
        if (batch.every(({ delivery }) => delivery.leaseEnd <= this.clock.now())) refusals++;
        await this.storage.settle(batch.map((ending) => ending.settlement));
        // The write that failed may have been applied, so a miss now proves no loss.
        return batch.map(() => true);
      } catch (again) {
        error = again;
      }
    }
    return undefined;
  }

  private finish(ending: Ending, held: boolean | undefined): void {
    if (!this.unwritten.delete(ending)) return;
    this.hooks.settled(ending, held);
    for (const waiter of this.waiters) {
      waiter.pending.delete(ending);
      if (waiter.pending.size === 0 && this.waiters.delete(waiter)) waiter.resolve();
    }
  }
}
