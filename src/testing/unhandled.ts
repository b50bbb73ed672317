import { setTimeout } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import { closest } from 'fastest-levenshtein';
import { show } from '../core/message/show.js';
import type { Runtime } from '../module/runtime.js';

/** How long to wait for the counts, in milliseconds. The database may be down when a test ends. */
const STATS_TIMEOUT = 1_000;

/**
 * When the last app of a tester closes, logs an error for each topic that still has messages and
 * that none of its apps handled. The usual cause is a misspelt topic or a missing provider.
 */
export class UnhandledTopics {
  private readonly open = new Set<Runtime>();
  private readonly stored = new Set<string>();
  private readonly handled = new Set<string>();

  follow(runtime: Runtime): void {
    this.open.add(runtime);
    runtime.events.on('stored', ({ topic }) => this.stored.add(topic));
    runtime.events.on('started', ({ topic }) => this.handled.add(topic));
    runtime.events.on('dead', ({ topic }) => {
      for (const target of runtime.handlerRegistry.get(topic)?.onDead ?? []) {
        this.stored.add(target);
      }
    });
    const { lifecycle } = runtime;
    const drain = lifecycle.drain.bind(lifecycle);
    lifecycle.drain = async () => {
      for (const topic of runtime.handlerRegistry.topics() ?? this.stored) this.handled.add(topic);
      await drain();
      const wasOpen = this.open.delete(runtime);
      if (wasOpen && this.open.size === 0) await this.logUnhandled(runtime);
    };
  }

  private async logUnhandled({ queries }: Runtime): Promise<void> {
    const isUnhandled = (topic: string) => this.stored.has(topic) && !this.handled.has(topic);
    if (![...this.stored].some(isUnhandled)) return;
    const stats = await Promise.race([
      queries.stats().catch(() => undefined),
      setTimeout(STATS_TIMEOUT, undefined, { ref: false }),
    ]);
    for (const { topic, scheduled } of stats?.topics ?? []) {
      if (scheduled === 0 || !isUnhandled(topic)) continue;
      const advice =
        this.handled.size > 0
          ? `The nearest topic that has one is ${show(closest(topic, [...this.handled]))}.`
          : 'No topic has one: is its provider in the testing module?';
      const messages = scheduled === 1 ? '1 message' : `${scheduled} messages`;
      // Nest's logger for tests prints only errors.
      new Logger('PitstopTester').error(
        `The test ended with ${messages} on topic ${show(topic)}, which has no handler. ${advice}`,
      );
    }
  }
}
