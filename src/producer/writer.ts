import type { Clock } from '../core/clock.js';
import { Batcher, takeBatch } from '../requests/batcher.js';
import { planPut } from '../storage/rules.js';
import type { PitstopStorage, PutResult } from '../storage/storage.js';
import type { Write } from './store-request.js';

/** `ended`: the schedule had nothing left, so nothing is stored under its id now. */
export type WriteResult = PutResult | { action: 'ended' };

interface Queued {
  write: Write;
  resolve: (result: WriteResult) => void;
}

/** A message counts for one in a batch, and for one more with each of these bytes. */
const BYTES_PER_ITEM = 8_192;
const weigh = ({ size }: Write) => 1 + Math.floor(size / BYTES_PER_ITEM);

/** Joins concurrent stores into one write, and keeps the writes of one id in order. */
export class Writer {
  // Two queues, so that a single store does not wait behind a large `storeMany`.
  private readonly queues = { single: this.newQueue(), bulk: this.newQueue() };
  private readonly lastWrite = new Map<string, Promise<unknown>>();
  private pending = 0;
  private onIdle: (() => void)[] = [];

  constructor(
    private readonly storage: PitstopStorage,
    private readonly clock: Clock,
  ) {}

  get busy(): boolean {
    return this.pending > 0;
  }

  idle(): Promise<void> {
    return this.busy ? new Promise((resolve) => this.onIdle.push(resolve)) : Promise.resolve();
  }

  /** Never rejects: an error is a result. */
  write(write: Write, queue: 'single' | 'bulk'): Promise<WriteResult> {
    const { id } = write.record;
    if (write.ended) {
      return this.inOrder(id, () =>
        this.end(write).catch((error: unknown) => ({ action: 'fail', error })),
      );
    }
    const enqueue = () => this.enqueue(write, this.queues[queue]);
    return write.fresh ? enqueue() : this.inOrder(id, enqueue);
  }

  remove(id: string): Promise<boolean> {
    return this.inOrder(id, async () => (await this.storage.remove([id]))[0]!);
  }

  /** A session takes one request at a time, and none of another caller's writes. */
  async writeInSession(writes: Write[], session: unknown): Promise<WriteResult[]> {
    const results: WriteResult[] = [];
    for (const run of distinctRuns(writes)) {
      if (run[0]!.ended) results.push(await this.end(run.pop()!, session));
      while (run.length > 0) {
        results.push(
          ...(await this.storage.put(takeBatch(run, { weigh }), this.clock.now(), session)),
        );
      }
    }
    return results;
  }

  private newQueue(): Batcher<Queued> {
    return new Batcher({ write: (batch) => this.flush(batch), weigh: ({ write }) => weigh(write) });
  }

  private enqueue(write: Write, queue: Batcher<Queued>): Promise<WriteResult> {
    this.pending++;
    return new Promise((resolve) => queue.add({ write, resolve }));
  }

  private async flush(batch: Queued[]): Promise<void> {
    try {
      const results = await this.storage.put(
        batch.map(({ write }) => write),
        this.clock.now(),
      );
      batch.forEach(({ resolve }, index) => resolve(results[index]!));
    } catch (error) {
      for (const { resolve } of batch) resolve({ action: 'fail', error });
    }
    this.finished(batch.length);
  }

  private inOrder<T>(id: string, step: () => Promise<T>): Promise<T> {
    const result = this.lastWrite.get(id)?.then(step) ?? step();
    const forget = () => {
      if (this.lastWrite.get(id) === last) this.lastWrite.delete(id);
      this.finished(1);
    };
    const last = result.then(forget, forget);
    this.lastWrite.set(id, last);
    this.pending++;
    return result;
  }

  private finished(count: number): void {
    this.pending -= count;
    if (this.pending === 0) for (const resolve of this.onIdle.splice(0)) resolve();
  }

  private async end(write: Write, session?: unknown): Promise<WriteResult> {
    const { id, schedule } = write.record;
    const now = this.clock.now();
    const plan = planPut(write, (await this.storage.get(id)) ?? undefined, now);
    // Until its end, the same schedule may still be busy with its last occurrence.
    const finishing = plan.action === 'refresh' && now < (schedule?.end ?? Infinity);
    if (plan.action === 'refuse' || plan.action === 'keep' || finishing) return plan;
    await this.storage.remove([id], session);
    return { action: 'ended' };
  }
}

/** Splits writes, in order, so that no run has an id twice, and an ended schedule is alone. */
function* distinctRuns(writes: Write[]): Generator<Write[]> {
  let run = new Map<string, Write>();
  let afterEnded = false;
  for (const write of writes) {
    if (run.size > 0 && (write.ended || afterEnded || run.has(write.record.id))) {
      yield [...run.values()];
      run = new Map();
    }
    run.set(write.record.id, write);
    afterEnded = write.ended;
  }
  if (run.size > 0) yield [...run.values()];
}
