import { Logger } from '@nestjs/common';
import type { Clock } from '../core/clock.js';
import type { DeliveryEvent, PitstopEvents } from '../core/events.js';
import { toFailure } from '../core/failure.js';
import { show } from '../core/message/show.js';

/**
 * Storage errors are logged at most once in this many milliseconds, so that an outage does not
 * flood the log.
 */
const STORAGE_ERROR_INTERVAL = 30_000;

/**
 * Logs failures, from the same events that users can listen to. It does not listen to the events of
 * a successful delivery, so those cost nothing.
 */
export function logEvents(events: PitstopEvents, clock: Clock): void {
  const logger = new Logger('Pitstop');
  const subject = ({ id, topic }: Pick<DeliveryEvent, 'id' | 'topic'>) =>
    `Message ${show(id)} of topic ${show(topic)}`;
  const quote = (error: unknown) => JSON.stringify(toFailure(error, 0).message);

  events.on('nacked', (event) => {
    if (!event.retryAt) return;
    const again = `It comes again at ${event.retryAt.toISOString()}.`;
    logger.warn(
      `${subject(event)} failed on attempt ${event.attempt}: ${quote(event.error)}. ${again}`,
    );
  });
  events.on('stepFailed', (event) => {
    // The last failure reaches the handler, or the error of the dead message.
    if (!event.retryAt) return;
    const what = `${event.isUndo ? 'the undo of its step' : 'its step'} ${show(event.step)}`;
    logger.warn(
      `${subject(event)} failed on try ${event.stepAttempt} of ${what}: ${quote(event.error)}. ` +
        `The next try is at ${event.retryAt.toISOString()}.`,
    );
  });
  events.on('dead', (event) => {
    const text = `${subject(event)} is dead: ${quote(event.error)}`;
    const frames = framesOf(toFailure(event.error, 0).stack ?? '');
    if (frames) logger.error(text, `Error\n${frames}`);
    else logger.error(text);
  });
  events.on('leaseLost', (event) => {
    if (event.reason === 'removed') return;
    logger.warn(`${subject(event)} was removed, or lost its lease, while it ran.`);
  });
  events.on('parked', (event) => {
    logger.error(`${subject(event)} is parked, and will be tried again: ${quote(event.error)}`);
  });
  events.on('unattended', ({ topic, overdueSince }) => {
    logger.warn(
      `Topic ${show(topic)} has had overdue messages since ${overdueSince.toISOString()}, and no ` +
        'process is taking them. Is its handler deployed, and its name spelled alike?',
    );
  });

  events.on('undeclared', ({ id, topic, subscriber }) => {
    if (subscriber !== undefined) {
      logger.warn(
        `The subscriber ${show(subscriber)} of topic ${show(topic)} is undeclared: it still gets ` +
          'copies, but no live worker declares it. If it is no longer wanted, call ' +
          `unsubscribe(${show(topic)}, ${show(subscriber)}).`,
      );
      return;
    }
    logger.warn(
      `The schedule of topic ${show(topic)} is undeclared: it is stored, but no live worker declares ` +
        `it. If it is no longer wanted, call remove(${show(id)}).`,
    );
  });

  let loggedAt = -Infinity;
  let unlogged = 0;
  let hasLoggedOutage = false;
  events.on('storageError', ({ error }) => {
    if (clock.elapsed() - loggedAt < STORAGE_ERROR_INTERVAL) {
      unlogged++;
      return;
    }
    const more = unlogged > 0 ? ` (and ${unlogged} more since the last line)` : '';
    logger.error(`Storage error, retrying: ${quote(error)}${more}`);
    loggedAt = clock.elapsed();
    unlogged = 0;
    hasLoggedOutage = true;
  });
  events.on('stalled', ({ error, duration }) => {
    logger.error(
      `Stalled for ${Math.round(duration / 1000)} s, so health is down: ${quote(error)}`,
    );
    hasLoggedOutage = true;
  });
  events.on('storageRecovered', ({ outage }) => {
    if (hasLoggedOutage) {
      logger.log(`The storage answers again, after ${(outage / 1000).toFixed(1)} s.`);
    }
    hasLoggedOutage = false;
  });
}

/**
 * Returns the stack frames of an error, and then those of each of its causes. The messages are left
 * out, because they may contain users' text.
 */
function framesOf(stack: string): string {
  return stack
    .split('\nCaused by: ')
    .flatMap((trace) => trace.match(/^ {4}at [^\p{Cc}]*$/gmu)?.join('\n') ?? [])
    .join('\nCaused by:\n');
}
