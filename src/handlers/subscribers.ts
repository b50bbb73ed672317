// A subscriber is registered for the topic of its copies. The topic of the originals gets a copier,
// which is a batch handler of Pitstop's own. `features/subscribers` gives the copier its work.
import { PitstopError, PitstopValidationError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { copyTopicOf, parseSubscriber } from '../core/message/subscriber.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import type { Subscription } from './subscription.js';

/**
 * A copier's timeout is shorter than its lease, so that a transaction on MongoDB needs no request
 * to extend that lease.
 */
const COPIER_TIMEOUT = 30_000;
const COPIER_BATCH = 200;

/** Turns the registration of a handler into that of the subscriber with this name. */
export function asSubscriber(subscription: Subscription, name: unknown): Subscription {
  if (subscription.topic === ALL_TOPICS) {
    throw new PitstopValidationError("A subscriber needs a topic of its own, not '*'.");
  }
  const subscriber = parseSubscriber(subscription.topic, name);
  return { ...subscription, topic: copyTopicOf(subscriber), role: 'subscriber', subscriber };
}

/** Returns a copier for each topic that has a subscriber among these. */
export function copiersFor(subscriptions: readonly Subscription[]): Subscription[] {
  const copiers = new Map<string, Subscription>();
  for (const { name, subscriber } of subscriptions) {
    if (!subscriber || copiers.has(subscriber.topic)) continue;
    copiers.set(subscriber.topic, {
      name,
      topic: subscriber.topic,
      role: 'copier',
      batch: { size: COPIER_BATCH },
      timeout: COPIER_TIMEOUT,
      transactional: false,
      steps: false,
      call: () => undefined,
    });
  }
  return [...copiers.values()];
}

/** Returns the error for two registrations of one topic, of which at least one has a `role`. */
export function subscriberConflict(a: Subscription, b: Subscription): PitstopError {
  const own = a.role ? a : b;
  const other = a.role ? b : a;
  return new PitstopError('PITSTOP_SETUP', describeConflict(own, other));
}

function describeConflict(own: Subscription, other: Subscription): string {
  const topic = show(own.topic);
  if (own.subscriber && other.subscriber) {
    const { name, topic: original } = own.subscriber;
    return (
      `${other.name} and ${own.name} are both the subscriber ${show(name)} of ${show(original)}. ` +
      'Give each a name of its own.'
    );
  }
  if (!own.subscriber && !other.subscriber) {
    return (
      `${own.name} is a subscriber of ${topic}, but ${other.name} takes that topic as a plain ` +
      'handler. A topic has either kind, and not both: make each a `subscriber`.'
    );
  }
  const subscriber = own.subscriber ? own : other;
  const intruder = own.subscriber ? other : own;
  return (
    `${subscriber.name} gets its copies in ${topic}, so ${intruder.name} cannot take that topic. ` +
    'Give one of them another topic.'
  );
}
