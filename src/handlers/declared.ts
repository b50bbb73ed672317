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
  toRegistration,
  type DeclaredSchedule,
  type Registration,
} from './registration.js';
import { asSubscriber, copiersFor, warnOfSettingsForOriginals } from './subscribers.js';
import { subjectOfTopic, withSubject, type Topics } from './topic-options.js';

/** The registrations and the schedules that the decorators and the module's `topics` declare. */
export interface Declared {
  registrations: Registration[];
  /** For each topic, the timing options as declared, and the schedule parsed from them at boot. */
  schedules: Map<string, { timing: DeclaredSchedule; schedule: Schedule }>;
}

/**
 * Validates the options of the decorators, and overrides them with the module's `topics`. An error
 * names the decorator or the entry of `topics` that caused it.
 */
export function readDeclarations(
  handlers: DiscoveredHandler[],
  topics: Topics,
  now: number,
  warn: Warn,
): Declared {
  const registrations: Registration[] = [];
  const schedules: Declared['schedules'] = new Map();

  const addSchedule = (subject: string, topic: string, decorated: DeclaredSchedule) => {
    const timing = overrideSchedule(decorated, topics.get(topic)?.schedule ?? {});
    if (!timing) return;
    if (topic === ALL_TOPICS) {
      throw new PitstopValidationError("A schedule needs a topic of its own, not '*'.");
    }
    const { schedule, warning } = resolveTiming(timing, now, ({ message }) =>
      warn(`${subject}: ${message} The schedule runs all the same, as earlier releases read it.`),
    );
    if (warning) warn(`${subject}: ${warning}`);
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
      const subject = `@${isBatch ? 'OnDeferredBatch' : 'OnDeferredMessage'} on ${handler.name}`;
      const registration = withSubject(subject, () => {
        checkHandlerKeys(options, isBatch);
        const batch = isBatch ? parseBatch(options) : undefined;
        const plain = { ...toRegistration(handler, topic, options), batch };
        return 'subscriber' in options ? asSubscriber(plain, options.subscriber) : plain;
      });
      const overrides = topics.get(registration.topic);
      registration.transactional = overrides?.transactional ?? registration.transactional;
      registration.steps = overrides?.steps ?? registration.steps;
      registration.errors = overrides?.errors ?? registration.errors;
      if (registration.errors && !registration.steps) {
        throw new PitstopValidationError(
          `${subject}: \`errors\` is only for a handler with steps. Add { steps: true }, or leave it out.`,
        );
      }
      registrations.push(registration);
      if (!isBatch && (overrides?.batch.size ?? overrides?.batch.wait) !== undefined) {
        throw new PitstopValidationError(
          `${subjectOfTopic(registration.topic)}: \`size\` and \`wait\` are for @OnDeferredBatch, which ${handler.name} lacks.`,
        );
      }

      const keys = SCHEDULE_KEYS.filter((key) => key in options);
      if (keys.length === 0) continue;
      const decorated = Object.fromEntries(keys.map((key) => [key, options[key]]));
      const scheduleSubject = overrides
        ? `${subject}, with ${subjectOfTopic(registration.topic)}`
        : subject;
      // The occurrences of a subscriber's schedule are originals, which every subscriber gets.
      const scheduleTopic = registration.subscriber?.topic ?? registration.topic;
      withSubject(scheduleSubject, () => addSchedule(scheduleSubject, scheduleTopic, decorated));
    }
  }

  const copiers = copiersFor(registrations);
  for (const { topic } of copiers) warnOfSettingsForOriginals(topic, topics.get(topic), warn);
  registrations.push(...copiers);
  const handled = registrations.map(({ topic }) => topic);
  for (const [topic, { schedule }] of topics) {
    const subject = subjectOfTopic(topic);
    if (!handled.includes(topic)) warnOfTypo(topic, handled, warn);
    // An entry with neither `cron` nor `every` declares no schedule. Its other timing options may
    // be meant for a decorator in another process.
    const hasRule = schedule && ('cron' in schedule || 'every' in schedule);
    if (hasRule && !schedules.has(topic)) {
      withSubject(subject, () => addSchedule(subject, topic, {}));
    }
  }
  for (const registration of registrations) {
    if (registration.subscriber && schedules.has(registration.topic)) {
      throw new PitstopValidationError(
        `${subjectOfTopic(registration.topic)}: this topic is only for copies. Give the schedule to ${show(registration.subscriber.topic)}.`,
      );
    }
    if (registration.steps) {
      refuseConflictsWithSteps(registration, schedules.has(registration.topic));
    }
  }
  return { registrations, schedules };
}

function refuseConflictsWithSteps(
  { name, batch, transactional }: Registration,
  isScheduled: boolean,
): void {
  const refuse = (conflict: string) => {
    throw new PitstopValidationError(`${name} has steps, so it cannot ${conflict}.`);
  };
  if (batch) refuse('take batches. Use @OnDeferredMessage');
  if (transactional) refuse('be transactional. Open a transaction inside a step');
  if (isScheduled) {
    refuse('have a schedule. Let a scheduled handler of another topic store its messages');
  }
}

/**
 * Overrides a decorator's timing options with those from the module's `topics`. A `cron` or an
 * `every` there replaces both of the decorator's. Returns `false` if the schedule is switched off.
 */
function overrideSchedule(
  decorated: DeclaredSchedule,
  overrides: DeclaredSchedule | false,
): DeclaredSchedule | false {
  if (!overrides) return false;
  const displaced = 'cron' in overrides || 'every' in overrides ? ['cron', 'every'] : [];
  const kept = Object.entries(decorated).filter(([key]) => !displaced.includes(key));
  return { ...Object.fromEntries(kept), ...overrides };
}

/**
 * Warns if an entry of `topics` looks like a misspelling of a handled topic. An entry with no
 * handler is not an error, as a listener or another process may handle the topic.
 */
function warnOfTypo(topic: string, handled: string[], warn: Warn): void {
  const nearest = handled.length > 0 ? closest(topic, handled) : '';
  if (distance(topic.toLowerCase(), nearest.toLowerCase()) > Math.min(2, topic.length / 3)) return;
  warn(`${subjectOfTopic(topic)}: no handler takes this topic. Did you mean ${show(nearest)}?`);
}
