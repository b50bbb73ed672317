import type { Timer } from '../../core/clock.js';
import { PitstopError } from '../../core/errors.js';
import { fromPayload } from '../../core/message/payload.js';
import type { Delivery } from '../delivery.js';
import type { Run } from '../feature.js';
import { ACK, GIVE_BACK, outcomeOfThrow, type Outcome } from '../outcome.js';
import type { DeliveryContext, Route, Timeout } from '../route.js';
import type { Shared } from '../shared.js';

/** Calls the handlers of one delivery, and turns whatever happens into one outcome. */
export class Call implements Run, Timeout {
  outcome = ACK;
  private timer?: Timer;
  private ended = false;
  private onEnd?: { promise: Promise<void>; resolve: () => void };

  /** `done` is called once, after `start` has returned: with no outcome if the call is abandoned. */
  constructor(
    private readonly shared: Shared,
    readonly delivery: Delivery,
    readonly route: Route,
    private readonly done: (outcome: Outcome | undefined) => void,
  ) {}

  get over(): Promise<void> {
    if (this.ended) return Promise.resolve();
    if (!this.onEnd) {
      let resolve!: () => void;
      this.onEnd = { promise: new Promise((given) => (resolve = given)), resolve };
    }
    return this.onEnd.promise;
  }

  start(): void {
    const { clock, events } = this.shared;
    const { delivery } = this;
    this.restart();
    delivery.startedAt = clock.elapsed();
    events.emit('started', () =>
      delivery.event({
        lateness: Math.max(0, clock.now() - delivery.record.dueAt - delivery.delay),
      }),
    );
    this.enter(0).then(
      () => this.end(this.outcome),
      // A handler that throws because it was told to stop has not failed.
      (error) => (delivery.aborted ? this.end(GIVE_BACK) : this.fail(error)),
    );
  }

  abandon(): void {
    this.end(undefined);
  }

  pause(): void {
    this.timer?.cancel();
  }

  restart(): void {
    if (this.ended) return;
    const { timeout } = this.route;
    this.timer?.cancel();
    this.timer = this.shared.clock.after(timeout, () => {
      const message = `The handler ran past its timeout of ${timeout} ms.`;
      const error = new PitstopError('PITSTOP_TIMEOUT', message);
      this.delivery.abort(error);
      this.fail(error);
    });
  }

  /** Passes through the features from this one on, and then reaches the handlers. */
  private async enter(from: number, added?: Partial<DeliveryContext>): Promise<unknown> {
    const { features } = this.shared;
    for (let index = from; index < features.length; index++) {
      const feature = features[index]!;
      if (!feature.around) continue;
      return await feature.around(this, (more) => this.enter(index + 1, { ...added, ...more }));
    }
    const { delivery, route } = this;
    const context = Object.assign(delivery.context(), added);
    return (delivery.result = await route.deliver(
      fromPayload(delivery.record.payload!),
      context,
      this,
    ));
  }

  private fail(error: unknown): void {
    const { delivery, route, shared } = this;
    this.end(outcomeOfThrow(error, delivery.record, route.retry, shared.clock.now()));
  }

  private end(outcome: Outcome | undefined): void {
    if (this.ended) return;
    this.ended = true;
    this.timer?.cancel();
    this.timer = undefined;
    this.onEnd?.resolve();
    this.delivery.duration = this.shared.clock.elapsed() - this.delivery.startedAt!;
    this.done(outcome);
  }
}
