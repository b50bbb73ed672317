import {
  isSnooze,
  isUnrecoverable,
  NOT_HANDLED,
  UnrecoverableError,
} from '../core/handler-errors.js';
import { toSchemaOutput } from '../core/message/schema-validation.js';
import { ALL_TOPICS, hasClass, hasSchema, type Topic } from '../core/message/topic.js';
import { toValidInstance } from '../core/message/typed.js';
import type { DeliveryContext, Timeout } from '../engine/route.js';
import type { Registration } from './registration.js';

/**
 * Calls all the handlers and listeners of one message, and waits for them all. Returns the first
 * result that is not `undefined`, or throws the most severe of their errors.
 */
export async function emit(
  targets: Registration[],
  message: object,
  context: DeliveryContext,
  timeout: Timeout,
): Promise<unknown> {
  // Validate for every target before any is called, so that an invalid message reaches none.
  const messages = targets.some(({ type }) => type)
    ? await Promise.all(targets.map(({ type }) => validated(type, message)))
    : targets.map(() => message);
  if (targets.length === 1) return call(targets[0]!, messages[0]!, context, timeout);

  // The targets share one timeout. It is paused while the only unfinished targets are listeners
  // that have not pulled the message yet.
  let working = targets.length;
  const shared: Timeout = {
    pause: () => {
      working--;
      if (working === 0) timeout.pause();
    },
    restart: () => {
      working++;
      timeout.restart();
    },
  };
  const results = await Promise.allSettled(
    targets.map(async (target, index) => {
      try {
        return await call(target, messages[index]!, context, shared);
      } finally {
        shared.pause();
      }
    }),
  );
  const thrown = results.flatMap((result) =>
    result.status === 'rejected' ? [result.reason as unknown] : [],
  );
  if (thrown.length === 0) return resultOf(targets, results as PromiseFulfilledResult<unknown>[]);
  throw thrown.reduce((worst, next) => (severityOf(next) > severityOf(worst) ? next : worst));
}

/**
 * Returns the first value that a target has returned. A handler of `'*'` comes after the topic's
 * own.
 */
function resultOf(targets: Registration[], results: PromiseFulfilledResult<unknown>[]): unknown {
  const own = results.filter((_, index) => targets[index]!.topic !== ALL_TOPICS);
  return [...own, ...results].find(({ value }) => value !== undefined)?.value;
}

function call(target: Registration, message: object, context: DeliveryContext, timeout: Timeout) {
  // Only a listener gets the timeout. Guards and interceptors see all of a handler's arguments, so
  // a handler gets just the message and the context.
  return target.ready ? target.call(message, context, timeout) : target.call(message, context);
}

/** Ranks the errors of a message's handlers. The highest decides the message's outcome. */
function severityOf(thrown: unknown): number {
  if (thrown === NOT_HANDLED) return 0;
  if (isSnooze(thrown)) return 1;
  return isUnrecoverable(thrown) ? 3 : 2;
}

/**
 * Returns the message as an instance of the topic's class, or as the output of its schema. A retry
 * cannot make an invalid message valid, so a failure is an `UnrecoverableError`.
 */
export async function validated(topic: Topic | undefined, message: object): Promise<object> {
  const fields = message as Record<string, unknown>;
  if (topic && hasSchema(topic)) return (await toSchemaOutput(topic, fields)) as object;
  if (!topic || !hasClass(topic)) return message;
  try {
    return toValidInstance(topic, fields);
  } catch (error) {
    throw new UnrecoverableError((error as Error).message);
  }
}
