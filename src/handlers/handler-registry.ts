import { PitstopError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import type { Route, Routes } from '../engine/route.js';
import { subscriberConflict } from './subscribers.js';
import type { Registration } from './registration.js';
import { toRoute, type RouteDefaults } from './to-route.js';
import type { Topics } from './topic-options.js';

/**
 * Keeps the registrations of this process's handlers and listeners, and builds from them the route
 * of each topic for the engine.
 */
export class HandlerRegistry implements Routes {
  private readonly registrations = new Map<string, Registration[]>();
  /** The registrations that must be the only handler of their topic. See `whyExclusive`. */
  private readonly exclusive = new Set<Registration>();
  private readonly routes = new Map<string, Route>();
  private topicList?: string[];
  private excluded = { fromWildcard: new Set<string>(), altogether: new Set<string>() };

  constructor(
    private readonly defaults: RouteDefaults & { topics: Topics },
    /** Throws for a registration that the backend cannot serve. */
    private readonly checkSupported: (registration: Registration) => void,
    /** Throws if the route that a registration has become part of cannot work with the others. */
    private readonly checkRoute: (registration: Registration) => void,
  ) {}

  /**
   * Adds all the registrations, or none if one is refused. Returns a function that removes them.
   */
  register(added: Registration[]): () => void {
    const unregister = () => added.forEach((registration) => this.remove(registration));
    try {
      for (const registration of added) this.add(registration);
      for (const registration of added) this.checkRoute(registration);
    } catch (error) {
      unregister();
      throw error;
    }
    return unregister;
  }

  /** Takes away the routes of these topics. Each call replaces the lists of the one before. */
  exclude(topics: Record<'fromWildcard' | 'altogether', string[]>): void {
    this.excluded = {
      fromWildcard: new Set(topics.fromWildcard),
      altogether: new Set(topics.altogether),
    };
    this.topicList = undefined;
  }

  topics(): readonly string[] | undefined {
    if (this.registrations.has(ALL_TOPICS)) return undefined;
    this.topicList ??= [...this.registrations.keys()].filter(
      (topic) => !this.excluded.altogether.has(topic),
    );
    return this.topicList;
  }

  named(): Iterable<string> {
    return this.registrations.keys();
  }

  get(topic: string): Route | undefined {
    const isOwn = this.registrations.has(topic);
    if (!isOwn && !this.registrations.has(ALL_TOPICS)) return undefined;
    if ((isOwn ? this.excluded.altogether : this.excluded.fromWildcard).has(topic)) {
      return undefined;
    }
    // Topics with no registration and no options of their own share the route of `'*'`.
    const key = isOwn || this.defaults.topics.has(topic) ? topic : ALL_TOPICS;
    let route = this.routes.get(key);
    if (!route) {
      route = this.toRoute(key);
      this.routes.set(key, route);
    }
    return route;
  }

  private add(registration: Registration): void {
    this.checkSupported(registration);
    this.refuseConflict(registration);
    if (whyExclusive(registration)) this.exclusive.add(registration);
    this.set(registration.topic, [...this.of(registration.topic), registration]);
  }

  private remove(registration: Registration): void {
    const others = this.of(registration.topic).filter((other) => other !== registration);
    this.exclusive.delete(registration);
    this.set(registration.topic, others);
  }

  private set(topic: string, registrations: Registration[]): void {
    if (registrations.length > 0) this.registrations.set(topic, registrations);
    else this.registrations.delete(topic);
    if (topic === ALL_TOPICS) this.routes.clear();
    else this.routes.delete(topic);
    this.topicList = undefined;
  }

  private of(topic: string): Registration[] {
    return this.registrations.get(topic) ?? [];
  }

  private toRoute(topic: string): Route {
    const own = this.of(topic);
    const matching = own[0]?.role ? own : [...new Set([...this.of(ALL_TOPICS), ...own])];
    return toRoute({ own, matching }, this.defaults.topics.get(topic), this.defaults);
  }

  /** Throws if this registration would make an exclusive handler share a topic with another. */
  private refuseConflict(registration: Registration): void {
    const { topic, call, batch, role } = registration;
    const [existing] = this.of(topic);
    if (existing && (role ?? existing.role)) throw subscriberConflict(registration, existing);
    if (role) return;
    const isExclusive = whyExclusive(registration) !== undefined;
    const others = isExclusive ? [...this.registrations.values()].flat() : [...this.exclusive];
    const conflicting = others.find((other) => {
      const overlaps = other.topic === topic || [other.topic, topic].includes(ALL_TOPICS);
      return overlaps && !other.role && (other.call !== call || !other.batch !== !batch);
    });
    if (!conflicting) return;
    const owner = isExclusive ? registration : conflicting;
    const other = isExclusive ? conflicting : registration;
    throw new PitstopError(
      'PITSTOP_SETUP',
      `${owner.name} ${whyExclusive(owner)}, so it must be the only handler of ${show(owner.topic)}, ` +
        `but ${other.name} takes ${show(other.topic)}. Give one of them another topic.`,
    );
  }
}

/** Returns why a handler must be the only one of its topic, or `undefined` if it need not be. */
function whyExclusive({ transactional, steps, batch }: Registration): string | undefined {
  if (steps) return 'has steps';
  if (transactional) return 'is transactional';
  return batch && 'takes batches';
}
