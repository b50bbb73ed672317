import type { Limits } from '../core/limits.js';
import { narrowRetry, type RetryPolicy } from '../core/retry.js';
import type { BatchRoute, Route } from '../engine/route.js';
import { emit, validated } from './emit.js';
import type { BatchSettings, DeliverySettings, Subscription } from './subscription.js';
import type { TopicSettings } from './topic-options.js';

/** A crash holds a key or a limit for one lease, so theirs is short unless one is set. */
const HOLDING_LOCK_TIME = 60_000;
const BATCH_SIZE = 100;

export interface RouteDefaults {
  concurrency: number;
  timeout: number;
  lockTime: number;
  lockTimeIsSet: boolean;
  retry: RetryPolicy;
  keepHistory: number | undefined;
  keepDead: number | undefined;
  /** Caps the timeout of a transactional handler. */
  transactionTimeout: number;
}

/**
 * The module's `topics` prevails, then a setting for the topic itself; among equals, the strictest.
 * `matching` holds the topic's `own` subscriptions, and those for every topic.
 */
export function toRoute(
  { own, matching }: Record<'own' | 'matching', Subscription[]>,
  settings: TopicSettings | undefined,
  defaults: RouteDefaults,
): Route {
  const set = settings?.delivery ?? {};
  type Read = (settings: DeliverySettings) => number | undefined;
  const strictest = (read: Read) => read(set) ?? least(matching, read);
  const nearest = (read: Read) => read(set) ?? least(own, read) ?? least(matching, read);

  // Among equals the longest, as what is deleted cannot be had back.
  const keeping = (name: 'keepHistory' | 'keepDead') => {
    const given = [[set], own, matching, [defaults]].map((list) =>
      list.flatMap((each) => each[name] ?? []),
    );
    const lengths = given.find(({ length }) => length > 0) ?? [0];
    return name === 'keepDead' && lengths.includes(0)
      ? undefined
      : Math.max(...lengths) || undefined;
  };
  const transactional = matching.some((subscription) => subscription.transactional);
  const timeout = nearest((each) => each.timeout) ?? defaults.timeout;
  const lockTime = nearest((each) => each.lockTime);
  const shortLockTime =
    lockTime ?? (defaults.lockTimeIsSet ? defaults.lockTime : HOLDING_LOCK_TIME);
  const limits = {
    concurrency: strictest((each) => each.perTopic?.concurrency),
    rate: set.perTopic?.rate ?? slowest(matching),
  };
  const perTopic = (limits.concurrency ?? limits.rate) === undefined ? undefined : limits;
  const holdsDead = matching.some(({ perKey }) => perKey?.ifDead === 'hold');
  const targets = [...new Map(matching.map((target) => [target.call, target])).values()];
  const batch = targets[0]!.batch && toBatch(targets[0]!, settings?.batch ?? {});
  return {
    concurrency: Math.min(defaults.concurrency, strictest((each) => each.concurrency) ?? Infinity),
    timeout: transactional ? Math.min(timeout, defaults.transactionTimeout) : timeout,
    lockTime: perTopic ? shortLockTime : (lockTime ?? defaults.lockTime),
    shortLockTime,
    retry: [...matching, set].reduce((wide, { retry }) => narrowRetry(wide, retry), defaults.retry),
    claimsAhead: !perTopic && !batch,
    expiresAfter: nearest((each) => each.expiresAfter),
    keepHistory: keeping('keepHistory'),
    keepDead: keeping('keepDead'),
    steps: matching.some(({ steps }) => steps),
    transactional,
    perKey: {
      concurrency: nearest((each) => each.perKey?.concurrency) ?? 1,
      ifDead: set.perKey?.ifDead ?? (holdsDead ? 'hold' : 'continue'),
    },
    perTopic,
    batch,
    deliver: (message, context, timeout) => emit(targets, message, context, timeout),
    // Beside another, a listener cannot set the pace: it keeps what it has not yet pulled.
    ready: targets.length === 1 ? targets[0]!.ready : undefined,
  };
}

function least(list: Subscription[], read: (each: Subscription) => number | undefined) {
  const values = list.flatMap((each) => read(each) ?? []);
  return values.length > 0 ? Math.min(...values) : undefined;
}

function slowest(list: Subscription[]): Limits['rate'] {
  const rates = list.flatMap(({ perTopic }) => perTopic?.rate ?? []);
  return rates.sort((a, b) => a.max / a.per - b.max / b.per)[0];
}

function toBatch({ batch, type, call }: Subscription, set: BatchSettings): BatchRoute {
  return {
    size: set.size ?? batch!.size ?? BATCH_SIZE,
    wait: set.wait ?? batch!.wait ?? 0,
    read: (message) => (type ? validated(type, message) : message),
    // Guards and interceptors get a context, as they do for any handler.
    deliver: (items) => call(items, items[0]!.context),
  };
}
