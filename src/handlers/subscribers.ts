// A subscriber is registered for the topic of its copies. The topic of the originals gets a copier,
// which is a batch handler of Pitstop's own. `features/subscribers` gives the copier its work.
import { PitstopError, PitstopValidationError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { copyTopicOf, parseSubscriber } from '../core/message/subscriber.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import { isPlainObject } from '../core/message/values.js';
import type { Warn } from '../core/warnings.js';
import type { Registration } from './registration.js';
import type { TopicSettings } from './topic-options.js';

/**
 * A copier's timeout is shorter than its lease, so that a transaction on MongoDB needs no request
 * to extend that lease.
 */
const COPIER_TIMEOUT = 30_000;
const COPIER_BATCH = 200;
const SETTINGS_OF_HANDLERS = [
  'retry',
  'onDead',
  'timeout',
  'keepDead',
  'perKey',
  'perTopic',
] as const;

/** Turns the registration of a handler into that of the subscriber with this name. */
export function asSubscriber(registration: Registration, name: unknown): Registration {
  if (registration.topic === ALL_TOPICS) {
    throw new PitstopValidationError("A subscriber needs a topic of its own, not '*'.");
  }
  const subscriber = parseSubscriber(registration.topic, name);
  return { ...registration, topic: copyTopicOf(subscriber), role: 'subscriber', subscriber };
}

/** Returns a copier for each topic that has a subscriber among these. */
export function copiersFor(registrations: readonly Registration[]): Registration[] {
  const copiers = new Map<string, Registration>();
  for (const { name, subscriber } of registrations) {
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
export function subscriberConflict(a: Registration, b: Registration): PitstopError {
  const own = a.role ? a : b;
  const other = a.role ? b : a;
  return new PitstopError('PITSTOP_SETUP', describeConflict(own, other));
}

function describeConflict(own: Registration, other: Registration): string {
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
  const notSubscriber = own.subscriber ? other : own;
  return (
    `${subscriber.name} gets its copies in ${topic}, so ${notSubscriber.name} cannot take that topic. ` +
    'Give one of them another topic.'
  );
}

/** Warns of settings that were probably left on a topic when its handler became a subscriber. */
export function warnOfSettingsForOriginals(
  topic: string,
  settings: TopicSettings | undefined,
  warn: Warn,
): void {
  const isSet = (value: unknown): boolean =>
    isPlainObject(value) ? Object.values(value).some(isSet) : value !== undefined;
  const name = SETTINGS_OF_HANDLERS.find((each) => isSet(settings?.delivery[each]));
  if (!name) return;
  warn(
    `Topic ${show(topic)} has subscribers, and its \`${name}\` in the module's \`topics\` does not ` +
      `apply to them. Set it for ${show(`${topic}/<subscriber>`)} instead.`,
  );
}
