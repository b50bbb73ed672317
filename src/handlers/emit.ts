import {
  isSnooze,
  isUnrecoverable,
  NOT_TAKEN,
  UnrecoverableError,
} from '../core/handler-errors.js';
import type { Topic } from '../core/message/topic.js';
import { toValidInstance } from '../core/message/typed.js';
import type { DeliveryContext, Timeout } from '../engine/route.js';
import type { Subscription } from './subscription.js';

/** Calls all the handlers and listeners of one message. */
export async function emit(
  targets: Subscription[],
  message: object,
  context: DeliveryContext,
  timeout: Timeout,
): Promise<unknown> {
  // All first: a message that one of them cannot take reaches none.
  const messages = targets.map(({ type }) => (type ? validated(type, message) : message));
  if (targets.length === 1) return call(targets[0]!, messages[0]!, context, timeout);

  // The timeout stands still while all that is left is a listener that has yet to pull.
  let working = targets.length;
  const shared: Timeout = {
    pause: () => void (--working === 0 && timeout.pause()),
    restart: () => void (working++, timeout.restart()),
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
  if (thrown.length === 0) {
    return (results as PromiseFulfilledResult<unknown>[]).find(({ value }) => value !== undefined)
      ?.value;
  }
  throw thrown.reduce((worst, next) => (gravity(next) > gravity(worst) ? next : worst));
}

function call(target: Subscription, message: object, context: DeliveryContext, timeout: Timeout) {
  // A handler's arguments are what its guards and interceptors see, so it gets no third.
  return target.ready ? target.call(message, context, timeout) : target.call(message, context);
}

/** When handlers disagree, the gravest decides what becomes of the message. */
function gravity(thrown: unknown): number {
  if (thrown === NOT_TAKEN) return 0;
  if (isSnooze(thrown)) return 1;
  return isUnrecoverable(thrown) ? 3 : 2;
}

export function validated(topic: Topic, message: object): object {
  try {
    return toValidInstance(topic, message as Record<string, unknown>);
  } catch (error) {
    throw new UnrecoverableError((error as Error).message);
  }
}
