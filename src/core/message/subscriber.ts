import { PitstopValidationError } from '../errors.js';
import { show } from './show.js';
import { MAX_TOPIC_LENGTH } from './topic.js';
import { flawInKey } from './values.js';

/** Identifies one subscriber of one topic. */
export interface Subscriber {
  topic: string;
  name: string;
}

/** Returns the topic in which a subscriber gets its copies. */
export function copyTopicOf({ topic, name }: Subscriber): string {
  return `${topic}/${name}`;
}

/** Validates the name of a subscriber of `topic`. */
export function parseSubscriber(topic: string, name: unknown): Subscriber {
  const flaw = typeof name === 'string' ? flawInName(name) : 'it is not text';
  if (typeof name !== 'string' || flaw) {
    throw new PitstopValidationError(
      `${show(name)} cannot be a \`subscriber\`: ${flaw}. Give a short name, such as 'mail'.`,
    );
  }
  const subscriber = { topic, name };
  const { length } = copyTopicOf(subscriber);
  if (length <= MAX_TOPIC_LENGTH) return subscriber;
  throw new PitstopValidationError(
    `The subscriber ${show(name)} would get its copies in a topic of ${length} characters, and a ` +
      `topic may have ${MAX_TOPIC_LENGTH}. Shorten the topic or the subscriber's name.`,
  );
}

function flawInName(name: string): string | undefined {
  if (name.includes('/')) return "it has a '/', which divides a topic from its subscriber";
  return flawInKey(name, Infinity) ?? (name.trim() ? undefined : 'it is blank');
}
