import type { Limits } from '../core/limits.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import { narrowRetry, type RetryPolicy } from '../core/retry.js';
import type { BatchRoute, Route } from '../engine/route.js';
import { emit, validated } from './emit.js';
import type { BatchSettings, Registration } from './registration.js';
import type { TopicSettings } from './topic-options.js';

/**
 * The default lease for a message with a key, a `perTopic` limit or subscribers. It is short
 * because a crash blocks the key, part of the limit or all the subscribers until the lease ends.
 */
const SHORT_LOCK_TIME = 60_000;
const BATCH_SIZE = 100;

/** The module's settings, which apply where a topic has none of its own. */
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
 * Merges the options of a topic's registrations into its route. `own` has the registrations that
 * name the topic, and `matching` has those together with the registrations to `'*'`.
 *
 * The module's `topics` takes precedence. For most options `own` comes next, and then `matching`.
 * Among registrations of the same rank, the strictest value wins.
 */
export function toRoute(
  { own, matching }: Record<'own' | 'matching', Registration[]>,
  settings: TopicSettings | undefined,
  defaults: RouteDefaults,
): Route {
  const overrides = settings?.delivery ?? {};
  type Read = (settings: TopicSettings['delivery']) => number | undefined;
  const strictest = (read: Read) => read(overrides) ?? least(matching, read);
  const mostSpecific = (read: Read) => read(overrides) ?? least(own, read) ?? least(matching, read);

  const ranks = [[overrides], own, matching, [defaults]];
  const transactional = matching.some((registration) => registration.transactional);
  const timeout = mostSpecific((each) => each.timeout) ?? defaults.timeout;
  const lockTime = mostSpecific((each) => each.lockTime);
  const shortLockTime = lockTime ?? (defaults.lockTimeIsSet ? defaults.lockTime : SHORT_LOCK_TIME);
  const limits = {
    concurrency: strictest((each) => each.perTopic?.concurrency),
    rate: overrides.perTopic?.rate ?? slowest(matching, 'perTopic'),
  };
  const perTopic = (limits.concurrency ?? limits.rate) === undefined ? undefined : limits;
  const deadBlocksKey = matching.some(({ perKey }) => perKey?.ifDead === 'hold');
  const targets = [...new Map(matching.map((target) => [target.call, target])).values()];
  const batch = targets[0]!.batch && toBatch(targets[0]!, settings?.batch ?? {});
  const role = own[0] && own[0].topic !== ALL_TOPICS ? (own[0].role ?? 'handler') : 'wildcard';
  return {
    role,
    onDead: onDeadOf(matching, overrides.onDead),
    concurrency: Math.min(defaults.concurrency, strictest((each) => each.concurrency) ?? Infinity),
    timeout: transactional ? Math.min(timeout, defaults.transactionTimeout) : timeout,
    lockTime: perTopic || role === 'copier' ? shortLockTime : (lockTime ?? defaults.lockTime),
    shortLockTime,
    retry: [...matching, overrides].reduce(
      (wide, { retry }) => narrowRetry(wide, retry),
      defaults.retry,
    ),
    claimsAhead: !batch,
    expiresAfter: mostSpecific((each) => each.expiresAfter),
    keepHistory: retentionOf('keepHistory', ranks),
    keepDead: retentionOf('keepDead', ranks),
    steps: matching.some(({ steps }) => steps),
    errors: matching[0]!.errors,
    transactional,
    perKey: {
      concurrency: mostSpecific((each) => each.perKey?.concurrency) ?? 1,
      ifDead: overrides.perKey?.ifDead ?? (deadBlocksKey ? 'hold' : 'continue'),
      rate: overrides.perKey?.rate ?? slowest(matching, 'perKey'),
    },
    perTopic,
    batch,
    deliver: (message, context, timeout) => emit(targets, message, context, timeout),
    // A listener sets the pace of claims only if it is the topic's sole target. Otherwise it
    // buffers the messages that it has not pulled yet.
    ready: targets.length === 1 ? targets[0]!.ready : undefined,
  };
}

/**
 * Returns the retention that the first rank with this option gives, or `undefined` if it is off.
 * Within a rank the longest retention wins, as a deletion is final.
 */
function retentionOf(
  name: 'keepHistory' | 'keepDead',
  ranks: { keepHistory?: number; keepDead?: number }[][],
): number | undefined {
  const given = ranks.map((rank) => rank.flatMap((each) => each[name] ?? []));
  const lengths = given.find(({ length }) => length > 0) ?? [0];
  // A 0 stands for `false`, which keeps no history, but keeps a dead message for ever.
  if (name === 'keepDead' && lengths.includes(0)) return undefined;
  return Math.max(...lengths) || undefined;
}

function onDeadOf(matching: Registration[], override: string | false | undefined): string[] {
  if (override === false) return [];
  if (override !== undefined) return [override];
  return [...new Set(matching.flatMap(({ onDead }) => onDead ?? []))];
}

function least(list: Registration[], read: (each: Registration) => number | undefined) {
  const values = list.flatMap((each) => read(each) ?? []);
  return values.length > 0 ? Math.min(...values) : undefined;
}

function slowest(list: Registration[], option: 'perTopic' | 'perKey'): Limits['rate'] {
  const rates = list.flatMap((each) => each[option]?.rate ?? []);
  return rates.sort((a, b) => a.max / a.per - b.max / b.per)[0];
}

function toBatch({ batch, type, call }: Registration, overrides: BatchSettings): BatchRoute {
  return {
    size: overrides.size ?? batch!.size ?? BATCH_SIZE,
    wait: overrides.wait ?? batch!.wait ?? 0,
    read: type && ((message) => validated(type, message)),
    // Guards and interceptors expect a context, as with any handler, so pass the first item's.
    deliver: (items) => call(items, items[0]!.context),
  };
}
