import type { Timer } from '../../core/clock.js';
import { PitstopError } from '../../core/errors.js';
import type { Settlement } from '../../storage/storage.js';
import type { Delivery, Job } from '../delivery.js';
import { ACK, GIVE_BACK, outcomeOfThrow, type Outcome } from '../outcome.js';
import type { Ending, Pipeline, Run } from '../pipeline.js';
import type { DeliveryContext, Route, Timeout } from '../route.js';
import { runHooksBefore } from '../settle/commit-hooks.js';
import { toSettlement } from '../settle/settlement.js';
import type { Shared } from '../shared.js';

/**
 * Calls the handler of one job through its middleware, and turns its result, error or timeout into
 * one outcome for each delivery.
 */
export class Call implements Run, Timeout {
  /** When the call began, by `Clock.elapsed`. */
  readonly startedAt: number;
  private timer?: Timer;
  /** Set once the call has ended. */
  private outcomes?: readonly Outcome[];
  private onEnd?: { promise: Run['over']; resolve: (outcomes: readonly Outcome[]) => void };
  private ownErrors?: ReadonlyMap<Delivery, unknown>;

  /**
   * `done` is called once, after `start` has returned. If the call is abandoned, it gets an empty
   * array.
   */
  constructor(
    private readonly shared: Shared,
    private readonly pipeline: Pipeline,
    readonly job: Job,
    private readonly done: (outcomes: readonly Outcome[]) => void,
  ) {
    this.startedAt = shared.clock.elapsed();
  }

  get route(): Route {
    return this.pipeline.route;
  }

  get timeout(): Timeout {
    return this;
  }

  get over(): Run['over'] {
    if (this.outcomes) return Promise.resolve(this.outcomes);
    if (!this.onEnd) {
      let resolve!: (outcomes: readonly Outcome[]) => void;
      const promise = new Promise<readonly Outcome[]>((given) => {
        resolve = given;
      });
      this.onEnd = { promise, resolve };
    }
    return this.onEnd.promise;
  }

  start(): void {
    const { clock, events } = this.shared;
    this.restart();
    for (const delivery of this.job) {
      delivery.start(this.startedAt);
      events.emit('started', () => {
        const lateness = Math.max(0, clock.now() - delivery.record.dueAt - delivery.delay);
        return delivery.event({ lateness });
      });
    }
    this.callMiddleware(0).then(
      (outcomes) => this.end(outcomes),
      (error: unknown) => this.end(this.job.map((delivery) => this.afterThrow(delivery, error))),
    );
  }

  abandon(): void {
    this.end([]);
  }

  pause(): void {
    this.timer?.cancel();
  }

  restart(): void {
    if (this.outcomes) return;
    this.timer?.cancel();
    this.timer = this.shared.clock.after(this.route.timeout, () => this.timeOut());
  }

  failOnly(errors: ReadonlyMap<Delivery, unknown>): Outcome[] {
    this.ownErrors = errors;
    return this.job.map((delivery) =>
      errors.has(delivery) ? this.afterThrow(delivery, errors.get(delivery)) : ACK,
    );
  }

  async prepareCommit(outcomes: readonly Outcome[], session: unknown): Promise<Settlement[]> {
    const { clock } = this.shared;
    const endings: Ending[] = [];
    for (const [index, delivery] of this.job.entries()) {
      const outcome = outcomes[index]!;
      if (outcome.kind !== 'ack') continue;
      delivery.ranUntil(clock.elapsed());
      delivery.beginCommit();
      const settlement = toSettlement(delivery, { ...outcome, isWritten: true }, clock.now());
      // `sameVersion` makes a settlement miss if the schedule was edited unnoticed, which cannot
      // happen here. An edit from outside the transaction makes the whole commit fail. An edit by
      // the handler inside it is known as `delivery.successor`, which `toSettlement` has used.
      endings.push({ delivery, outcome, settlement: { ...settlement, sameVersion: false } });
    }
    await runHooksBefore(endings, { session });
    return endings.map(({ settlement }) => settlement);
  }

  /** Calls the middleware at `index`, or the handler if no middleware is left. */
  private callMiddleware(index: number, context?: Partial<DeliveryContext>): Promise<Outcome[]> {
    const { middleware, handler } = this.pipeline;
    if (index === middleware.length) return handler(this, context);
    return middleware[index]!(this, (added) =>
      this.callMiddleware(index + 1, { ...context, ...added }),
    );
  }

  private timeOut(): void {
    const message = `The handler ran past its timeout of ${this.route.timeout} ms.`;
    const error = new PitstopError('PITSTOP_TIMEOUT', message);
    for (const delivery of this.job) delivery.abort(error);
    this.end(this.job.map((delivery) => this.failure(delivery, error)));
  }

  /**
   * A handler that throws after its signal was aborted has not failed, so its message is given
   * back.
   */
  private afterThrow(delivery: Delivery, error: unknown): Outcome {
    return delivery.aborted ? GIVE_BACK : this.failure(delivery, error);
  }

  private failure(delivery: Delivery, jobError: unknown): Outcome {
    const error = this.ownErrors?.has(delivery) ? this.ownErrors.get(delivery) : jobError;
    return outcomeOfThrow(error, delivery.record, this.route.retry, this.shared.clock.now());
  }

  private end(outcomes: readonly Outcome[]): void {
    if (this.outcomes) return;
    this.outcomes = outcomes;
    this.timer?.cancel();
    this.timer = undefined;
    this.onEnd?.resolve(outcomes);
    const elapsed = this.shared.clock.elapsed();
    for (const delivery of this.job) delivery.ranUntil(elapsed);
    this.done(outcomes);
  }
}
