import { PitstopError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import type { Route, Routes } from '../engine/route.js';
import type { Subscription } from './subscription.js';
import { toRoute, type RouteDefaults } from './to-route.js';
import type { Topics } from './topic-options.js';

/** Knows who wants which topic, and calls them all for each message. */
export class HandlerRegistry implements Routes {
  private readonly subscriptions = new Map<string, Subscription[]>();
  /** Those that must be their topic's only handler. */
  private readonly loners = new Set<Subscription>();
  private readonly routes = new Map<string, Route>();
  private topicList?: string[];

  constructor(
    private readonly defaults: RouteDefaults & { topics: Topics },
    /** Throws for a subscription that the backend cannot serve. */
    private readonly vet: (subscription: Subscription) => void,
  ) {}

  /** All of them, or none. Gives a function that ends them. */
  subscribe(added: Subscription[]): () => void {
    const unsubscribe = () => added.forEach((subscription) => this.remove(subscription));
    try {
      for (const subscription of added) this.add(subscription);
    } catch (error) {
      unsubscribe();
      throw error;
    }
    return unsubscribe;
  }

  topics(): readonly string[] | undefined {
    if (this.subscriptions.has(ALL_TOPICS)) return undefined;
    return (this.topicList ??= [...this.subscriptions.keys()]);
  }

  named(): Iterable<string> {
    return this.subscriptions.keys();
  }

  get(topic: string): Route | undefined {
    const isOwn = this.subscriptions.has(topic);
    if (!isOwn && !this.subscriptions.has(ALL_TOPICS)) return undefined;
    const key = isOwn || this.defaults.topics.has(topic) ? topic : ALL_TOPICS;
    let route = this.routes.get(key);
    if (!route) this.routes.set(key, (route = this.toRoute(key)));
    return route;
  }

  private add(subscription: Subscription): void {
    this.vet(subscription);
    this.refuseRival(subscription);
    if (whyAlone(subscription)) this.loners.add(subscription);
    this.set(subscription.topic, [...this.of(subscription.topic), subscription]);
  }

  private remove(subscription: Subscription): void {
    const others = this.of(subscription.topic).filter((other) => other !== subscription);
    this.loners.delete(subscription);
    this.set(subscription.topic, others);
  }

  private set(topic: string, subscriptions: Subscription[]): void {
    if (subscriptions.length > 0) this.subscriptions.set(topic, subscriptions);
    else this.subscriptions.delete(topic);
    if (topic === ALL_TOPICS) this.routes.clear();
    else this.routes.delete(topic);
    this.topicList = undefined;
  }

  private of(topic: string): Subscription[] {
    return this.subscriptions.get(topic) ?? [];
  }

  private toRoute(topic: string): Route {
    const own = this.of(topic);
    const matching = [...new Set([...this.of(ALL_TOPICS), ...own])];
    return toRoute({ own, matching }, this.defaults.topics.get(topic), this.defaults);
  }

  private refuseRival(subscription: Subscription): void {
    const { topic, call, batch } = subscription;
    const isLoner = whyAlone(subscription) !== undefined;
    const others = isLoner ? [...this.subscriptions.values()].flat() : [...this.loners];
    const rival = others.find((other) => {
      const overlaps = other.topic === topic || [other.topic, topic].includes(ALL_TOPICS);
      return overlaps && (other.call !== call || !other.batch !== !batch);
    });
    if (!rival) return;
    const [owner, other] = isLoner ? [subscription, rival] : [rival, subscription];
    throw new PitstopError(
      'PITSTOP_SETUP',
      `${owner.name} ${whyAlone(owner)}, so it must be the only handler of ${show(owner.topic)}, ` +
        `but ${other.name} takes ${show(other.topic)}. Give one of them another topic.`,
    );
  }
}

function whyAlone({ transactional, steps, batch }: Subscription): string | undefined {
  if (steps) return 'has steps';
  if (transactional) return 'is transactional';
  return batch && 'takes batches';
}
