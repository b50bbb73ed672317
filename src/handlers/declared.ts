import { PitstopError, PitstopValidationError } from '../core/errors.js';
import { checkKeys } from '../core/input/known-keys.js';
import { show } from '../core/message/show.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import { sameSchedule } from '../core/schedule/schedule.js';
import { resolveTiming } from '../core/schedule/timing.js';
import type { Handler } from './discovery.js';
import {
  DELIVERY_KEYS,
  SCHEDULE_KEYS,
  toSubscription,
  type DeclaredSchedule,
  type HandlerOptions,
  type Subscription,
} from './subscription.js';

const KEYS = [...DELIVERY_KEYS, 'transactional', ...SCHEDULE_KEYS];

export interface Declared {
  subscriptions: Subscription[];
  /** By topic. */
  schedules: Map<string, DeclaredSchedule>;
}

/** Checks what the decorators say. An error names the method. */
export function readDeclarations(handlers: Handler[], now: number): Declared {
  const declared: Declared = { subscriptions: [], schedules: new Map() };
  for (const handler of handlers) {
    for (const { topic, options } of handler.declarations) {
      try {
        refuseLimit(options);
        checkKeys(options, KEYS, 'option');
        const subscription = toSubscription(handler, topic, options);
        declared.subscriptions.push(subscription);
        addSchedule(declared, subscription.topic, options, now);
      } catch (error) {
        if (!(error instanceof PitstopError)) throw error;
        throw new PitstopValidationError(`@OnDeferredMessage on ${handler.name}: ${error.message}`);
      }
    }
  }
  return declared;
}

function refuseLimit(options: unknown): void {
  if (!('limit' in Object(options))) return;
  throw new PitstopValidationError(
    'A declared schedule takes no `limit`, as each boot would start it anew. Use `end`, or store it yourself.',
  );
}

function addSchedule(
  { schedules }: Declared,
  topic: string,
  options: HandlerOptions,
  now: number,
): void {
  const entries = SCHEDULE_KEYS.filter((key) => key in options).map((key) => [key, options[key]]);
  if (entries.length === 0) return;
  if (topic === ALL_TOPICS) {
    throw new PitstopValidationError("A schedule needs a topic of its own, not '*'.");
  }

  const timing = Object.fromEntries(entries) as DeclaredSchedule;
  const { schedule } = resolveTiming(timing, now);
  if (!schedule) throw new PitstopValidationError('A schedule needs `every` or `cron`.');
  const other = schedules.get(topic);
  if (other && !sameSchedule(schedule, resolveTiming(other, now).schedule!)) {
    throw new PitstopValidationError(
      `Another schedule is declared for ${show(topic)}. A topic has one: give each its own.`,
    );
  }
  schedules.set(topic, timing);
}
