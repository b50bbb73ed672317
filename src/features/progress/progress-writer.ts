import { within } from '../../core/deadline.js';
import type { Payload } from '../../core/message/bson.js';
import { toValue } from '../../core/message/payload.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Engine } from '../../engine/engine.js';
import type { CommitHook, ContextFields, Ending, Scope } from '../../engine/pipeline.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import { JournalWriter } from '../steps/journal-writer.js';
import { ProgressMerger } from './progress-merger.js';

const DO_NOTHING = { progress: () => Promise.resolve() };

/** The state of a delivery whose handler has called `progress`. */
interface Reporting {
  merger: ProgressMerger;
  /** Settles when the writes so far have ended. */
  written: Promise<unknown>;
  /** The value of the write that is queued behind the one in flight. */
  queued?: Payload;
}

/** A write from outside its transaction would conflict with the ack of a transactional handler. */
export const NO_PROGRESS: ContextFields = () => DO_NOTHING;

/**
 * Implements `context.progress` for a handler without steps. A handler with steps writes its
 * progress through its `LeasedJournal`, in order with its entries.
 */
export class ProgressWriter implements CommitHook {
  private readonly reporting = new Map<Delivery, Reporting>();
  private writer?: JournalWriter;

  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
    private readonly engine: Engine,
    private readonly maxSize: number,
  ) {}

  get busy(): boolean {
    return this.writer?.busy ?? false;
  }

  readonly contextFields: ContextFields = (delivery) => ({
    progress: (value) => this.report(delivery, value),
  });

  /** Writes the last value of a message that stays stored, while its lease is still held. */
  before(endings: readonly Ending[], { deadline }: Scope): Promise<void> | undefined {
    if (this.reporting.size === 0) return undefined;
    const writes: Promise<unknown>[] = [];
    for (const { delivery, settlement } of endings) {
      const state = this.reporting.get(delivery);
      if (!state || !settlement.progress || settlement.leavesMark) continue;
      void state.merger.flush();
      writes.push(state.written);
    }
    return within(deadline, async () => {
      await Promise.allSettled(writes);
    });
  }

  private report(delivery: Delivery, value: unknown): Promise<void> {
    this.requests.storage.requireExtension('`progress`');
    const report: Payload = toValue(value, this.maxSize, 'progress');
    if (delivery.state !== 'running') return Promise.resolve();
    // A schedule keeps its record from one occurrence to the next, so the value is stored with
    // the `dueAt` of its occurrence.
    if (delivery.record.schedule) report.dueAt = delivery.record.dueAt;
    const { merger } = this.reporting.get(delivery) ?? this.begin(delivery);
    return merger.report(report).then(() => undefined);
  }

  private begin(delivery: Delivery): Reporting {
    this.writer ??= this.createWriter();
    const queue = (report: Payload) => {
      const isWriteQueued = state.queued !== undefined;
      state.queued = report;
      const write = () => this.write(delivery, state);
      if (!isWriteQueued) state.written = state.written.then(write, write);
      return state.written;
    };
    const state: Reporting = {
      merger: new ProgressMerger(this.requests.clock, queue),
      written: Promise.resolve(),
    };
    this.reporting.set(delivery, state);
    return state;
  }

  private async write(delivery: Delivery, state: Reporting): Promise<void> {
    const { id, version, token, record } = delivery;
    const set = { format: record.format, report: state.queued };
    state.queued = undefined;
    await this.callLimiter.extend('`progress`');
    const amendment = { id, version, token, keepsFormat: true, entries: [], set };
    await this.writer!.write(amendment, () => this.reporting.has(delivery));
  }

  private createWriter(): JournalWriter {
    this.engine.on('released', (delivery) => {
      this.reporting.get(delivery)?.merger.drop();
      this.reporting.delete(delivery);
    });
    return new JournalWriter(this.requests, "write a handler's progress");
  }
}
