import { setImmediate } from 'node:timers/promises';
import type { Clock } from '../core/clock.js';
import { PitstopValidationError } from '../core/errors.js';
import { checkKeys } from '../core/input/known-keys.js';
import { show } from '../core/message/show.js';
import { DEFAULT_TOPIC } from '../core/message/topic.js';
import type { Engine } from '../engine/engine.js';
import type { HandlerRegistry } from './handler-registry.js';
import { Listener, type ListenOptions } from './listener.js';
import { DELIVERY_KEYS, toRegistration } from './registration.js';

/** Implements `listen`, and keeps track of the open listeners so that a shutdown can end them. */
export class Listeners {
  private readonly open = new Set<Listener>();

  constructor(
    private readonly handlerRegistry: HandlerRegistry,
    private readonly engine: Engine,
    private readonly clock: Clock,
    private readonly drainTime: number,
  ) {}

  listen(options: ListenOptions): Listener {
    if ('subscriber' in Object(options)) {
      throw new PitstopValidationError(
        'A listener cannot be a `subscriber`, as a subscription is stored when the app boots. ' +
          'Use @OnDeferredMessage(topic, { subscriber }).',
      );
    }
    checkKeys(options, ['topics', ...DELIVERY_KEYS], 'listen option');
    const { topics = [DEFAULT_TOPIC] } = options;
    if (!Array.isArray(topics) || topics.length === 0) {
      throw new PitstopValidationError(
        `\`topics\` must be a list such as ['email']; got ${show(topics)}.`,
      );
    }

    const listener = new Listener({
      clock: this.clock,
      drainTime: this.drainTime,
      pulled: () => this.engine.routeReady(),
      unregister: () => {
        if (this.open.delete(listener)) unregister();
        this.engine.routesChanged();
      },
      // An ack or a nack needs a few microtasks to become an outcome, so wait one tick first.
      written: () => setImmediate().then(() => this.engine.waitForWrites()),
    });
    const source = { name: 'a listener', call: listener.call, ready: listener.ready };
    const unregister = this.handlerRegistry.register(
      topics.map((topic) => toRegistration(source, topic, options)),
    );
    this.open.add(listener);
    this.engine.routesChanged();
    this.engine.wake({});
    return listener;
  }

  giveBackBuffered(): void {
    for (const listener of this.open) listener.giveBackBuffered();
  }

  endAll(): void {
    for (const listener of this.open) listener.end();
  }
}
