import { PitstopError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import type { Route, Routes } from '../engine/route.js';
import { subscriberConflict } from './subscribers.js';
import type { Subscription } from './subscription.js';
import { toRoute, type RouteDefaults } from './to-route.js';
import type { Topics } from './topic-options.js';

/**
 * Keeps the subscriptions of this process's handlers and listeners, and builds from them the route
 * of each topic for the engine.
 */
export class HandlerRegistry implements Routes {
  private readonly subscriptions = new Map<string, Subscription[]>();
  /** The subscriptions that must be the only handler of their topic. See `whyExclusive`. */
  private readonly exclusive = new Set<Subscription>();
  private readonly routes = new Map<string, Route>();
  private topicList?: string[];
  private excluded = { fromWildcard: new Set<string>(), altogether: new Set<string>() };

  constructor(
    private readonly defaults: RouteDefaults & { topics: Topics },
    /** Throws for a subscription that the backend cannot serve. */
    private readonly checkSupported: (subscription: Subscription) => void,
    /** Throws if the route that a subscription has become part of cannot work with the others. */
    private readonly checkRoute: (subscription: Subscription) => void,
  ) {}

  /**
   * Adds all the subscriptions, or none if one is refused. Returns a function that removes them.
   */
  subscribe(added: Subscription[]): () => void {
    const unsubscribe = () => added.forEach((subscription) => this.remove(subscription));
    try {
      for (const subscription of added) this.add(subscription);
      for (const subscription of added) this.checkRoute(subscription);
    } catch (error) {
      unsubscribe();
      throw error;
    }
    return unsubscribe;
  }

  /** Takes away the routes of these topics, in the place of those that an earlier call named. */
  exclude(topics: Record<'fromWildcard' | 'altogether', string[]>): void {
    this.excluded = {
      fromWildcard: new Set(topics.fromWildcard),
      altogether: new Set(topics.altogether),
    };
    this.topicList = undefined;
  }

  topics(): readonly string[] | undefined {
    if (this.subscriptions.has(ALL_TOPICS)) return undefined;
    this.topicList ??= [...this.subscriptions.keys()].filter(
      (topic) => !this.excluded.altogether.has(topic),
    );
    return this.topicList;
  }

  named(): Iterable<string> {
    return this.subscriptions.keys();
  }

  get(topic: string): Route | undefined {
    const isOwn = this.subscriptions.has(topic);
    if (!isOwn && !this.subscriptions.has(ALL_TOPICS)) return undefined;
    if ((isOwn ? this.excluded.altogether : this.excluded.fromWildcard).has(topic)) {
      return undefined;
    }
    // Topics with no subscription and no options of their own share the route of `'*'`.
    const key = isOwn || this.defaults.topics.has(topic) ? topic : ALL_TOPICS;
    let route = this.routes.get(key);
    if (!route) {
      route = this.toRoute(key);
      this.routes.set(key, route);
    }
    return route;
  }

  private add(subscription: Subscription): void {
    this.checkSupported(subscription);
    this.refuseConflict(subscription);
    if (whyExclusive(subscription)) this.exclusive.add(subscription);
    this.set(subscription.topic, [...this.of(subscription.topic), subscription]);
  }

  private remove(subscription: Subscription): void {
    const others = this.of(subscription.topic).filter((other) => other !== subscription);
    this.exclusive.delete(subscription);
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
    const matching = own[0]?.role ? own : [...new Set([...this.of(ALL_TOPICS), ...own])];
    return toRoute({ own, matching }, this.defaults.topics.get(topic), this.defaults);
  }

  /** Throws if this subscription would make an exclusive handler share a topic with another. */
  private refuseConflict(subscription: Subscription): void {
    const { topic, call, batch, role } = subscription;
    const [rival] = this.of(topic);
    if (rival && (role ?? rival.role)) throw subscriberConflict(subscription, rival);
    if (role) return;
    const isExclusive = whyExclusive(subscription) !== undefined;
    const others = isExclusive ? [...this.subscriptions.values()].flat() : [...this.exclusive];
    const conflicting = others.find((other) => {
      const overlaps = other.topic === topic || [other.topic, topic].includes(ALL_TOPICS);
      return overlaps && !other.role && (other.call !== call || !other.batch !== !batch);
    });
    if (!conflicting) return;
    const owner = isExclusive ? subscription : conflicting;
    const other = isExclusive ? conflicting : subscription;
    throw new PitstopError(
      'PITSTOP_SETUP',
      `${owner.name} ${whyExclusive(owner)}, so it must be the only handler of ${show(owner.topic)}, ` +
        `but ${other.name} takes ${show(other.topic)}. Give one of them another topic.`,
    );
  }
}

/** Returns why a handler must be the only one of its topic, or `undefined` if it need not be. */
function whyExclusive({ transactional, steps, batch }: Subscription): string | undefined {
  if (steps) return 'has steps';
  if (transactional) return 'is transactional';
  return batch && 'takes batches';
}
