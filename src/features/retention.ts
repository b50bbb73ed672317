import type { Routes } from '../engine/route.js';
import type { Topics } from '../handlers/topic-options.js';

/**
 * How long this process is to keep something of each topic. It speaks only for the topics that it
 * takes or that its `topics` names, as another process's decorator may ask for longer.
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

  /** Each length that some topic has. */
  lengths(): number[] {
    const topics = [...this.routes.named(), ...this.topics.keys()];
    return [...new Set(topics.flatMap((topic) => this.of(topic) ?? []))];
  }
}
