import type { Clock } from '../core/clock.js';
import { NOT_HANDLED } from '../core/handler-errors.js';
import type { SchemaTopic, Topic } from '../core/message/topic.js';
import type { DeliveryContext, Timeout } from '../engine/route.js';
import type { DeliveryOptions } from './registration.js';

/** The options of `listen`. */
export interface ListenOptions<T extends object = object> extends DeliveryOptions {
  /** The topics to receive. `'*'` means every topic. Default: `['default']`. */
  topics?: readonly (string | Topic<T>)[];
}

/** `ListenOptions` for topics with a schema, whose messages arrive as the schema's `Output`. */
export interface SchemaListenOptions<Output> extends DeliveryOptions {
  topics: readonly (string | SchemaTopic<object, Output>)[];
}

/** One message that a listener's loop receives. Answer it with `ack` or `nack`. */
export interface PulledDelivery<T = Record<string, unknown>> {
  message: T;
  context: DeliveryContext;
  /**
   * Acks the message, as returning from a handler does. Only the first `ack` or `nack` counts. It
   * is written in the background, in a batch, so the promise does not wait for the write.
   */
  ack: () => Promise<void>;
  /** Fails this attempt, as throwing `error` from a handler does. */
  nack: (error?: unknown) => Promise<void>;
}

/** The result of `listen`. Iterate over it with `for await` to receive due messages. */
export interface PitstopListener<T = Record<string, unknown>> extends AsyncIterable<
  PulledDelivery<T>
> {
  /**
   * Ends the loop. Messages that the loop has not pulled become due again, and use no attempt. It
   * waits up to `drainTime` for the pulled messages to be acked or nacked, and resolves once those
   * answers are written.
   */
  stop(): Promise<void>;
}

/** The settings and the callbacks that connect a `Listener` to the engine. */
export interface ListenerHost {
  clock: Clock;
  drainTime: number;
  /** Called when the loop begins to wait for a message. */
  pulled(): void;
  unregister(): void;
  /** Resolves once the acks and nacks made so far are written to the storage. */
  written(): Promise<void>;
}

type Pulled = PulledDelivery<object>;

/** Acts as a handler towards the engine, and passes each delivery on to a `for await` loop. */
export class Listener implements PitstopListener<object> {
  /**
   * The deliveries that arrived while the loop was busy, which happens on a topic that it shares
   * with other handlers. Their timeouts are paused until the loop pulls them.
   */
  private readonly buffered: { delivery: Pulled; timeout?: Timeout }[] = [];
  /** One resolver for each pull that is waiting for a message. */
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

    if (this.ended) answer.reject(NOT_HANDLED);
    else if (this.pulling.length > 0) this.pulling.shift()!(delivery);
    else {
      timeout?.pause();
      this.buffered.push({ delivery, timeout });
    }
    return answer.promise;
  };

  async *[Symbol.asyncIterator](): AsyncIterator<Pulled> {
    try {
      while (!this.ended) {
        const delivery = this.dequeue() ?? (await this.pull());
        if (delivery?.context.signal.aborted) await delivery.nack(NOT_HANDLED);
        else if (delivery) yield delivery;
      }
    } finally {
      // After a `break` or a throw in the loop, nothing will pull another message.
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

  /** Unsubscribes, gives back the buffered deliveries, and ends the loop. */
  end(): void {
    this.ended = true;
    this.host.unregister();
    this.giveBackBuffered();
    for (const pull of this.pulling.splice(0)) pull(undefined);
  }

  giveBackBuffered(): void {
    while (this.buffered.length > 0) {
      const delivery = this.dequeue()!;
      void delivery.nack(NOT_HANDLED);
    }
  }

  private dequeue(): Pulled | undefined {
    const next = this.buffered.shift();
    next?.timeout?.restart();
    return next?.delivery;
  }

  private pull(): Promise<Pulled | undefined> {
    return new Promise((pull) => {
      this.pulling.push(pull);
      this.host.pulled();
    });
  }

  private giveBackAll(): void {
    for (const delivery of this.unanswered.keys()) void delivery.nack(NOT_HANDLED);
  }
}

/** A promise together with the functions that settle it. */
class Deferred {
  resolve!: () => void;
  reject!: (reason: unknown) => void;
  readonly promise = new Promise<void>((resolve, reject) =>
    Object.assign(this, { resolve, reject }),
  );
}
