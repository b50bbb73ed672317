import { closest, distance } from 'fastest-levenshtein';
import { PitstopValidationError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import { sameSchedule, type Schedule } from '../core/schedule/schedule.js';
import { resolveTiming } from '../core/schedule/timing.js';
import type { Warn } from '../core/warnings.js';
import type { DiscoveredHandler } from './discovery.js';
import {
  checkHandlerKeys,
  parseBatch,
  SCHEDULE_KEYS,
  toSubscription,
  type DeclaredSchedule,
  type Subscription,
} from './subscription.js';
import { inTopics, naming, type Topics } from './topic-options.js';

export interface Declared {
  subscriptions: Subscription[];
  /** By topic: as it is declared, and as that was read at boot. */
  schedules: Map<string, { timing: DeclaredSchedule; schedule: Schedule }>;
}

/** Checks what the decorators say, with the module's `topics` laid over it. An error names its place. */
export function readDeclarations(
  handlers: DiscoveredHandler[],
  topics: Topics,
  now: number,
  warn: Warn,
): Declared {
  const subscriptions: Subscription[] = [];
  const schedules: Declared['schedules'] = new Map();

  const addSchedule = (place: string, topic: string, own: DeclaredSchedule) => {
    const timing = overlay(own, topics.get(topic)?.schedule ?? {});
    if (!timing) return;
    if (topic === ALL_TOPICS) {
      throw new PitstopValidationError("A schedule needs a topic of its own, not '*'.");
    }
    const { schedule, warning } = resolveTiming(timing, now, ({ message }) =>
      warn(`${place}: ${message} The schedule runs all the same, as earlier releases read it.`),
    );
    if (warning) warn(`${place}: ${warning}`);
    if (!schedule) throw new PitstopValidationError('A schedule needs `every` or `cron`.');
    const other = schedules.get(topic);
    if (other && !sameSchedule(schedule, other.schedule)) {
      throw new PitstopValidationError(
        `Another schedule is declared for ${show(topic)}. A topic has one: give each its own.`,
      );
    }
    schedules.set(topic, { timing, schedule });
  };

  for (const handler of handlers) {
    for (const { topic, options, isBatch } of handler.declarations) {
      const place = `@${isBatch ? 'OnDeferredBatch' : 'OnDeferredMessage'} on ${handler.name}`;
      const subscription = naming(place, () => {
        checkHandlerKeys(options, isBatch);
        const batch = isBatch ? parseBatch(options) : undefined;
        return { ...toSubscription(handler, topic, options), batch };
      });
      const set = topics.get(subscription.topic);
      subscription.transactional = set?.transactional ?? subscription.transactional;
      subscription.steps = set?.steps ?? subscription.steps;
      subscriptions.push(subscription);
      if (!isBatch && (set?.batch.size ?? set?.batch.wait) !== undefined) {
        throw new PitstopValidationError(
          `${inTopics(subscription.topic)}: \`size\` and \`wait\` are for @OnDeferredBatch, which ${handler.name} lacks.`,
        );
      }

      const keys = SCHEDULE_KEYS.filter((key) => key in options);
      if (keys.length === 0) continue;
      const own = Object.fromEntries(keys.map((key) => [key, options[key]]));
      const both = set ? `${place}, with ${inTopics(subscription.topic)}` : place;
      naming(both, () => addSchedule(both, subscription.topic, own));
    }
  }

  const handled = subscriptions.map(({ topic }) => topic);
  for (const [topic, { schedule }] of topics) {
    const place = inTopics(topic);
    if (!handled.includes(topic)) warnOfTypo(topic, handled, warn);
    // With no rule here either, the rest may be for a decorator in another process.
    const hasRule = schedule && ('cron' in schedule || 'every' in schedule);
    if (hasRule && !schedules.has(topic)) naming(place, () => addSchedule(place, topic, {}));
  }
  for (const subscription of subscriptions) {
    if (subscription.steps) refuseWithSteps(subscription, schedules.has(subscription.topic));
  }
  return { subscriptions, schedules };
}

function refuseWithSteps({ name, batch, transactional }: Subscription, isScheduled: boolean): void {
  const conflict =
    (batch && 'take batches. Use @OnDeferredMessage') ||
    (transactional && 'be transactional. Open a transaction inside a step') ||
    (isScheduled && 'have a schedule. Let a scheduled handler of another topic store its messages');
  if (conflict) throw new PitstopValidationError(`${name} has steps, so it cannot ${conflict}.`);
}

function overlay(own: DeclaredSchedule, set: DeclaredSchedule | false): DeclaredSchedule | false {
  if (!set) return false;
  const displaced = 'cron' in set || 'every' in set ? ['cron', 'every'] : [];
  const kept = Object.entries(own).filter(([key]) => !displaced.includes(key));
  return { ...Object.fromEntries(kept), ...set };
}

/** A topic with no handler is no fault: a listener or another process may take it. */
function warnOfTypo(topic: string, handled: string[], warn: Warn): void {
  const nearest = handled.length > 0 ? closest(topic, handled) : '';
  if (distance(topic.toLowerCase(), nearest.toLowerCase()) > Math.min(2, topic.length / 3)) return;
  warn(`${inTopics(topic)}: no handler takes this topic. Did you mean ${show(nearest)}?`);
}
