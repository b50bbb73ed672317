import type { Clock } from '../core/clock.js';
import { NOT_TAKEN } from '../core/handler-errors.js';
import type { Topic } from '../core/message/topic.js';
import type { DeliveryContext, Timeout } from '../engine/route.js';
import type { DeliveryOptions } from './subscription.js';

export interface ListenOptions<T extends object = object> extends DeliveryOptions {
  /** Default: `['default']`. `'*'` is every topic. */
  topics?: readonly (string | Topic<T>)[];
}

export interface PulledDelivery<T = Record<string, unknown>> {
  message: T;
  context: DeliveryContext;
  /** The first `ack` or `nack` counts. It is written in the background, in a batch. */
  ack: () => Promise<void>;
  /** The same as throwing `error` from a handler. */
  nack: (error?: unknown) => Promise<void>;
}

export interface PitstopListener<T = Record<string, unknown>> extends AsyncIterable<
  PulledDelivery<T>
> {
  /**
   * Ends the loop, and gives back what was not pulled. Waits up to `drainTime` for an answer to
   * what was, and resolves when the answers are written.
   */
  stop(): Promise<void>;
}

export interface ListenerHost {
  clock: Clock;
  drainTime: number;
  /** The loop has begun to wait for a message. */
  pulled(): void;
  unsubscribe(): void;
  written(): Promise<void>;
}

type Pulled = PulledDelivery<object>;

/** A handler that hands its deliveries to a `for await` loop. */
export class Listener implements PitstopListener<object> {
  /** What came while the loop was busy, on a topic that it shares. Their time stands still. */
  private readonly offered: { delivery: Pulled; timeout?: Timeout }[] = [];
  private readonly pulling: ((delivery: Pulled | undefined) => void)[] = [];
  private readonly unanswered = new Map<Pulled, Promise<unknown>>();
  private ended = false;

  constructor(private readonly host: ListenerHost) {}

  readonly ready = (): boolean => this.pulling.length > 0;

  readonly call = (message: object, context: DeliveryContext, timeout?: Timeout): Promise<void> => {
    const answer = new Deferred();
    const delivery: Pulled = {
      message,
      context,
      ack: () => Promise.resolve(answer.resolve()),
      nack: (error = new Error('The listener nacked it.')) => Promise.resolve(answer.reject(error)),
    };
    const forget = () => this.unanswered.delete(delivery);
    this.unanswered.set(delivery, answer.promise.then(forget, forget));

    if (this.ended) answer.reject(NOT_TAKEN);
    else if (this.pulling.length > 0) this.pulling.shift()!(delivery);
    else {
      timeout?.pause();
      this.offered.push({ delivery, timeout });
    }
    return answer.promise;
  };

  async *[Symbol.asyncIterator](): AsyncIterator<Pulled> {
    try {
      while (!this.ended) {
        const delivery = this.takeOffered() ?? (await this.pull());
        if (delivery?.context.signal.aborted) await delivery.nack(NOT_TAKEN);
        else if (delivery) yield delivery;
      }
    } finally {
      // After a `break` or a throw nobody pulls any more.
      void this.stop();
    }
  }

  async stop(): Promise<void> {
    this.end();
    const { clock, drainTime } = this.host;
    const answers = Promise.all(this.unanswered.values());
    const timer = clock.after(drainTime, () => this.giveBackAll());
    await answers;
    timer.cancel();
    await this.host.written();
  }

  /** Takes no more messages. */
  end(): void {
    this.ended = true;
    this.host.unsubscribe();
    this.giveBackOffered();
    for (const pull of this.pulling.splice(0)) pull(undefined);
  }

  giveBackOffered(): void {
    for (let delivery; (delivery = this.takeOffered());) void delivery.nack(NOT_TAKEN);
  }

  private takeOffered(): Pulled | undefined {
    const offer = this.offered.shift();
    offer?.timeout?.restart();
    return offer?.delivery;
  }

  private pull(): Promise<Pulled | undefined> {
    return new Promise((pull) => {
      this.pulling.push(pull);
      this.host.pulled();
    });
  }

  private giveBackAll(): void {
    for (const delivery of this.unanswered.keys()) void delivery.nack(NOT_TAKEN);
  }
}

class Deferred {
  resolve!: () => void;
  reject!: (reason: unknown) => void;
  readonly promise = new Promise<void>((resolve, reject) =>
    Object.assign(this, { resolve, reject }),
  );
}
