import type { Routes } from '../engine/route.js';
import type { Topics } from '../handlers/topic-options.js';

/**
 * Looks up a topic's `keepHistory` or `keepDead`, in milliseconds. It has a value only for topics
 * that this process handles or that its `topics` option names. The module's default does not apply
 * to other topics, because a decorator in another process may ask for longer.
 */
export class Retention {
  constructor(
    private readonly option: 'keepHistory' | 'keepDead',
    private readonly routes: Routes,
    private readonly topics: Topics,
  ) {}

  of(topic: string): number | undefined {
    const route = this.routes.get(topic);
    return route ? route[this.option] : this.topics.get(topic)?.delivery[this.option] || undefined;
  }

  /** Returns the distinct retention periods of all those topics. */
  lengths(): number[] {
    const topics = [...this.routes.named(), ...this.topics.keys()];
    return [...new Set(topics.flatMap((topic) => this.of(topic) ?? []))];
  }
}
