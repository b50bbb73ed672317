import type { Clock } from '../core/clock.js';
import type { Warn } from '../core/warnings.js';
import type { Subscribers } from '../features/subscribers/subscribers.js';
import { readDeclarations, type Declared } from '../handlers/declared.js';
import type { DiscoveredHandler } from '../handlers/discovery.js';
import type { Topics } from '../handlers/topic-options.js';
import { declare } from '../producer/declare.js';
import type { Operations } from '../producer/operations.js';
import type { Producer } from '../producer/producer.js';
import type { CallLimiter } from '../requests/call-limiter.js';

interface Parts {
  clock: Clock;
  callLimiter: CallLimiter;
  producer: Producer;
  operations: Operations;
  subscribers: Subscribers;
}

/**
 * Keeps the handlers and the schedules that the decorators and the module's `topics` declare, and
 * stores what other processes must know of them.
 */
export class Declarations {
  registrations: Declared['registrations'] = [];
  schedules: Declared['schedules'] = new Map();

  constructor(
    private readonly parts: Parts,
    private readonly topics: Topics,
    private readonly warn: Warn,
  ) {}

  read(handlers: DiscoveredHandler[]): void {
    const declared = readDeclarations(handlers, this.topics, this.parts.clock.now(), this.warn);
    this.registrations = declared.registrations;
    this.schedules = declared.schedules;
  }

  /** Stores the subscriptions and the schedules, at boot and again after a repair of the store. */
  async store(): Promise<void> {
    await this.parts.subscribers.subscribe();
    const schedules = [...this.schedules];
    await Promise.all(schedules.map(([topic, { timing }]) => declare(this.parts, topic, timing)));
  }
}
