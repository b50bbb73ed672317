import { PitstopError } from '../core/errors.js';
import {
  isSnooze,
  isUnrecoverable,
  NOT_TAKEN,
  UnrecoverableError,
} from '../core/handler-errors.js';
import { show } from '../core/message/show.js';
import { ALL_TOPICS, type Topic } from '../core/message/topic.js';
import { toValidInstance } from '../core/message/typed.js';
import { narrowRetry, type RetryPolicy } from '../core/retry.js';
import type { DeliveryContext, Route, Routes } from '../engine/route.js';
import type { Subscription } from './subscription.js';

export interface RouteDefaults {
  concurrency: number;
  timeout: number;
  retry: RetryPolicy;
  /** Caps the timeout of a transactional handler. */
  transactionTimeout: number;
}

/** Knows who wants which topic, and calls them all for each message. */
export class Emitter implements Routes {
  private readonly subscriptions = new Map<string, Subscription[]>();
  private readonly routes = new Map<string, Route>();

  constructor(private readonly defaults: RouteDefaults) {}

  /** All of them, or none. Gives a function that ends them. */
  subscribe(added: Subscription[]): () => void {
    for (const subscription of added) this.refuseSharedTransaction(subscription, added);
    const topics = new Set(added.map(({ topic }) => topic));
    const update = (change: (topic: string) => Subscription[]) => {
      for (const topic of topics) {
        const list = change(topic);
        if (list.length > 0) this.subscriptions.set(topic, list);
        else this.subscriptions.delete(topic);
      }
      this.routes.clear();
    };
    update((topic) => [...this.of(topic), ...added.filter((own) => own.topic === topic)]);
    return () => update((topic) => this.of(topic).filter((other) => !added.includes(other)));
  }

  topics(): string[] | undefined {
    return this.subscriptions.has(ALL_TOPICS) ? undefined : [...this.subscriptions.keys()];
  }

  get(topic: string): Route | undefined {
    const key = this.subscriptions.has(topic) ? topic : ALL_TOPICS;
    if (!this.subscriptions.has(key)) return undefined;
    let route = this.routes.get(key);
    if (!route) this.routes.set(key, (route = this.toRoute(key)));
    return route;
  }

  private of(topic: string): Subscription[] {
    return this.subscriptions.get(topic) ?? [];
  }

  /** A setting for the topic itself prevails over one for all topics; among equals, the strictest. */
  private toRoute(topic: string): Route {
    const { defaults } = this;
    const own = this.of(topic);
    const matching = [...new Set([...this.of(ALL_TOPICS), ...own])];
    const least = (list: Subscription[], key: 'concurrency' | 'timeout') => {
      const values = list.flatMap((subscription) => subscription[key] ?? []);
      return values.length > 0 ? Math.min(...values) : undefined;
    };
    const transactional = matching.some((subscription) => subscription.transactional);
    const timeout = least(own, 'timeout') ?? least(matching, 'timeout') ?? defaults.timeout;
    const targets = [...new Map(matching.map((target) => [target.call, target])).values()];
    return {
      concurrency: Math.min(defaults.concurrency, least(matching, 'concurrency') ?? Infinity),
      timeout: transactional ? Math.min(timeout, defaults.transactionTimeout) : timeout,
      retry: matching.reduce((wide, { retry }) => narrowRetry(wide, retry), defaults.retry),
      transactional,
      deliver: (message, context) => emit(targets, message, context),
    };
  }

  private refuseSharedTransaction(subscription: Subscription, added: Subscription[]): void {
    const { topic, call } = subscription;
    const rival = [...this.subscriptions.values(), added].flat().find((other) => {
      const overlaps = other.topic === topic || [other.topic, topic].includes(ALL_TOPICS);
      return overlaps && other.call !== call && (other.transactional || subscription.transactional);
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

async function emit(targets: Subscription[], message: object, context: DeliveryContext) {
  // All first: a message that one of them cannot take reaches none.
  const messages = targets.map(({ type }) => (type ? validated(type, message) : message));
  if (targets.length === 1) return targets[0]!.call(messages[0]!, context);

  const call = async (target: Subscription, index: number) =>
    await target.call(messages[index]!, context);
  const results = await Promise.allSettled(targets.map(call));
  const thrown = results.flatMap((result) =>
    result.status === 'rejected' ? [result.reason as unknown] : [],
  );
  if (thrown.length === 0) return;
  throw thrown.reduce((worst, next) => (gravity(next) > gravity(worst) ? next : worst));
}

/** When handlers disagree, the gravest decides what becomes of the message. */
function gravity(thrown: unknown): number {
  if (thrown === NOT_TAKEN) return 0;
  if (isSnooze(thrown)) return 1;
  return isUnrecoverable(thrown) ? 3 : 2;
}

function validated(topic: Topic, message: object): object {
  try {
    return toValidInstance(topic, message as Record<string, unknown>);
  } catch (error) {
    throw new UnrecoverableError((error as Error).message);
  }
}
