import { PitstopError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import { narrowRetry, type RetryPolicy } from '../core/retry.js';
import type { Route, Routes } from '../engine/route.js';
import { emit } from './emit.js';
import type { Subscription } from './subscription.js';
import type { Topics } from './topic-options.js';

export interface RouteDefaults {
  concurrency: number;
  timeout: number;
  lockTime: number;
  topics: Topics;
  retry: RetryPolicy;
  /** Caps the timeout of a transactional handler. */
  transactionTimeout: number;
}

/** Knows who wants which topic, and calls them all for each message. */
export class Emitter implements Routes {
  private readonly subscriptions = new Map<string, Subscription[]>();
  private readonly transactional = new Set<Subscription>();
  private readonly routes = new Map<string, Route>();
  private topicList?: string[];

  constructor(private readonly defaults: RouteDefaults) {}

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

  get(topic: string): Route | undefined {
    const isOwn = this.subscriptions.has(topic);
    if (!isOwn && !this.subscriptions.has(ALL_TOPICS)) return undefined;
    const key = isOwn || this.defaults.topics.has(topic) ? topic : ALL_TOPICS;
    let route = this.routes.get(key);
    if (!route) this.routes.set(key, (route = this.toRoute(key)));
    return route;
  }

  private add(subscription: Subscription): void {
    this.refuseSharedTransaction(subscription);
    if (subscription.transactional) this.transactional.add(subscription);
    this.set(subscription.topic, [...this.of(subscription.topic), subscription]);
  }

  private remove(subscription: Subscription): void {
    const others = this.of(subscription.topic).filter((other) => other !== subscription);
    this.transactional.delete(subscription);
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

  /** The module's `topics` prevails, then a setting for the topic itself; among equals, the strictest. */
  private toRoute(topic: string): Route {
    const { defaults } = this;
    const own = this.of(topic);
    const matching = [...new Set([...this.of(ALL_TOPICS), ...own])];
    const least = (list: Subscription[], key: 'concurrency' | 'timeout' | 'lockTime') => {
      const values = list.flatMap((subscription) => subscription[key] ?? []);
      return values.length > 0 ? Math.min(...values) : undefined;
    };
    const transactional = matching.some((subscription) => subscription.transactional);
    const set = defaults.topics.get(topic)?.delivery ?? {};
    const length = (key: 'timeout' | 'lockTime') =>
      set[key] ?? least(own, key) ?? least(matching, key) ?? defaults[key];
    const timeout = length('timeout');
    const targets = [...new Map(matching.map((target) => [target.call, target])).values()];
    return {
      concurrency: Math.min(
        defaults.concurrency,
        set.concurrency ?? least(matching, 'concurrency') ?? Infinity,
      ),
      timeout: transactional ? Math.min(timeout, defaults.transactionTimeout) : timeout,
      lockTime: length('lockTime'),
      retry: [...matching, set].reduce(
        (wide, { retry }) => narrowRetry(wide, retry),
        defaults.retry,
      ),
      transactional,
      deliver: (message, context, timeout) => emit(targets, message, context, timeout),
      // Beside another, a listener cannot set the pace: it keeps what it has not yet pulled.
      ready: targets.length === 1 ? targets[0]!.ready : undefined,
    };
  }

  private refuseSharedTransaction(subscription: Subscription): void {
    const { topic, call, transactional } = subscription;
    const others = transactional
      ? [...this.subscriptions.values()].flat()
      : [...this.transactional];
    const rival = others.find((other) => {
      const overlaps = other.topic === topic || [other.topic, topic].includes(ALL_TOPICS);
      return overlaps && other.call !== call;
    });
    if (!rival) return;
    const [owner, other] = subscription.transactional
      ? [subscription, rival]
      : [rival, subscription];
    throw new PitstopError(
      'PITSTOP_SETUP',
      `${owner.name} is transactional, so it must be the only handler of ${show(owner.topic)}, ` +
        `but ${other.name} takes ${show(other.topic)}. Give one of them another topic.`,
    );
  }
}
