import type { Clock, Timer } from '../../core/clock.js';
import { PitstopError } from '../../core/errors.js';
import type { PitstopEvents } from '../../core/events.js';
import { fromPayload } from '../../core/message/payload.js';
import type { PitstopStorage } from '../../storage/storage.js';
import type { Delivery } from '../delivery.js';
import { ACK, GIVE_BACK, outcomeOfThrow, type Outcome } from '../outcome.js';
import type { DeliveryContext, Route } from '../route.js';
import { toSettlement } from '../settle/settlement.js';

/** Time for a commit, between a transactional handler's timeout and the end of its lease. */
const COMMIT_TIME = 2_000;

/** Runs each delivery inside something, such as a span. */
export type Around = (delivery: Delivery, run: () => Promise<unknown>) => Promise<unknown>;

interface Run {
  done: (outcome: Outcome | undefined) => void;
  timeout: Timer;
  /** Rolls back the transaction of a handler that has not returned. */
  cutShort?: () => void;
}

/** Calls the handlers of a delivery, and turns whatever happens into one outcome. */
export class Runner {
  around?: Around;
  private readonly runs = new Map<Delivery, Run>();

  constructor(
    private readonly storage: PitstopStorage,
    private readonly clock: Clock,
    private readonly events: PitstopEvents,
  ) {}

  /** Calls `done` once, and never before it returns: with no outcome if the run is abandoned. */
  start(delivery: Delivery, route: Route, done: Run['done']): void {
    const fail = (error: unknown) =>
      this.end(delivery, outcomeOfThrow(error, delivery.record, route.retry, this.clock.now()));
    const timeout = this.clock.after(route.timeout, () => {
      const message = `The handler ran past its timeout of ${route.timeout} ms.`;
      const error = new PitstopError('PITSTOP_TIMEOUT', message);
      delivery.abort(error);
      fail(error);
    });
    const run: Run = { done, timeout };
    this.runs.set(delivery, run);

    delivery.startedAt = this.clock.elapsed();
    this.events.emit('started', () =>
      delivery.event({
        lateness: Math.max(0, this.clock.now() - delivery.record.dueAt),
      }),
    );
    const finished = route.transactional
      ? this.transact(delivery, route, run).then((outcome) => this.end(delivery, outcome))
      : this.deliver(delivery, route, delivery.context()).then(() => this.end(delivery, ACK));
    // A handler that throws because it was told to stop has not failed.
    finished.catch((error) => (delivery.aborted ? this.end(delivery, GIVE_BACK) : fail(error)));
  }

  abortAll(reason: PitstopError): void {
    for (const delivery of this.runs.keys()) delivery.abort(reason);
  }

  abandonAll(): void {
    for (const delivery of this.runs.keys()) this.end(delivery, undefined);
  }

  private end(delivery: Delivery, outcome: Outcome | undefined): void {
    const run = this.runs.get(delivery);
    if (!run) return;
    this.runs.delete(delivery);
    run.timeout.cancel();
    run.cutShort?.();
    delivery.duration = this.clock.elapsed() - delivery.startedAt!;
    run.done(outcome);
  }

  private async deliver(delivery: Delivery, route: Route, context: DeliveryContext) {
    const { payload } = delivery.record;
    const call = () => route.deliver(fromPayload(payload!), context);
    await (this.around ? this.around(delivery, call) : call());
  }

  private async transact(delivery: Delivery, route: Route, run: Run): Promise<Outcome> {
    const cut = new Promise<never>(
      (_, reject) => (run.cutShort = () => reject(new Error('Cut short.'))),
    );
    cut.catch(() => undefined);
    delivery.pinned = true;
    try {
      if (!(await this.cover(delivery, route.timeout + COMMIT_TIME))) return GIVE_BACK;
      const committed = await this.storage.transactions!.run(delivery, async (session) => {
        if (!this.runs.has(delivery)) await cut;
        const context = Object.assign(delivery.context(), { session });
        delivery.ended = false;
        await Promise.race([this.deliver(delivery, route, context), cut]);
        if (delivery.lost) delivery.signal.throwIfAborted();
        // Its own commit must not be taken for a lost lease.
        delivery.ended = true;
        return toSettlement(delivery, ACK, this.clock.now());
      });
      return committed ? { kind: 'ack', committed } : GIVE_BACK;
    } finally {
      delivery.pinned = false;
    }
  }

  /** The lease cannot be renewed inside the transaction, so it must outlast it from the start. */
  private async cover(delivery: Delivery, length: number): Promise<boolean> {
    const leaseEnd = this.clock.now() + length;
    if (delivery.leaseEnd >= leaseEnd) return true;
    const [held] = await this.storage.renew([delivery], leaseEnd);
    if (held) delivery.leaseEnd = leaseEnd;
    return held === true;
  }
}
