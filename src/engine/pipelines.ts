import type { Pipeline } from './pipeline.js';
import type { Route, Routes } from './route.js';

/**
 * An app can have any number of topics, such as one for each customer. Once there are this many
 * pipelines, the idle ones are dropped.
 */
const MAX_IDLE = 1_000;

/** Caches the pipeline of each topic, and builds a new one when the topic's route changes. */
export class Pipelines {
  private readonly byTopic = new Map<string, Pipeline>();

  constructor(
    private readonly routes: Routes,
    private readonly build: (topic: string, route: Route) => Pipeline,
  ) {}

  /** Returns the topic's current pipeline, or `undefined` if this process does not deliver it. */
  of(topic: string): Pipeline | undefined {
    const route = this.routes.get(topic);
    const known = this.byTopic.get(topic);
    if (known?.route === route) return known;
    if (known) this.drop(known);
    if (!route) return undefined;
    const pipeline = this.build(topic, route);
    this.byTopic.set(topic, pipeline);
    return pipeline;
  }

  isCurrent(pipeline: Pipeline): boolean {
    return this.of(pipeline.topic) === pipeline;
  }

  /** Returns the pipelines that have been built so far, of one topic or of all topics. */
  built(topic?: string): Pipeline[] {
    if (topic === undefined) return [...this.byTopic.values()];
    const pipeline = this.byTopic.get(topic);
    return pipeline ? [pipeline] : [];
  }

  dropOutdated(): void {
    for (const pipeline of this.built()) {
      if (this.routes.get(pipeline.topic) !== pipeline.route) this.drop(pipeline);
    }
  }

  dropIdle(topicsInUse: () => Set<string>): void {
    if (this.byTopic.size < MAX_IDLE) return;
    const inUse = topicsInUse();
    for (const pipeline of this.built()) if (!inUse.has(pipeline.topic)) this.drop(pipeline);
  }

  private drop(pipeline: Pipeline): void {
    this.byTopic.delete(pipeline.topic);
    pipeline.source.stop();
  }
}
