import type { PerKey } from '../../core/limits.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Outline } from '../../storage/extension.js';
import { hasStarted } from './standing.js';

/** How soon to read the line again if its blocker is skipped by claims, or is running. */
const SHORT_WAIT = 1_000;
/**
 * Each storing process sorts messages by its own estimate of the database's clock. So a message
 * that falls due within this time may have a due one behind it, and the turn must wait for it. No
 * process's estimate is expected to be wrong by more than this.
 */
const FAR_AHEAD = 10_000;

/** The first messages of a line, sorted into those that may start and those that may not. */
export interface LineHead {
  /** The messages that may start, in order. */
  ready: Outline[];
  /** How many messages are running without blocking the line. It is 0 unless `concurrency` > 1. */
  running: number;
  /**
   * The messages that are not due and block nothing: dead ones under `ifDead: 'continue'`, and
   * those that wait for a retry or a snooze if `concurrency` > 1. They must be set aside until they
   * are due again.
   */
  aside: Outline[];
  /** Whether the line may have ready messages beyond those that were read. */
  mayHaveMore: boolean;
  /** The message that is not ready, and that all the messages behind it must wait for. */
  blocker?: Outline;
  /**
   * The earliest time at which the blocker or a running message may be ready. It is `undefined` if
   * there is no such message to wait for.
   */
  until?: number;
}

interface ReadDetails {
  /** Whether the read returned as many messages as its limit, so that the line may have more. */
  isTruncated: boolean;
  /** Whether claims skip this message for now, for example because it is locked. */
  isSkipped: (message: Outline) => boolean;
}

/**
 * Decides which of the first `messages` of a line may start at `now`. The caller may still find
 * that one of them cannot be leased, which then blocks those behind it.
 */
export function readLineHead(
  messages: readonly Outline[],
  { concurrency, ifDead }: PerKey,
  now: number,
  { isTruncated, isSkipped }: ReadDetails,
): LineHead {
  const head: LineHead = { ready: [], running: 0, aside: [], mayHaveMore: false };
  const blockedBy = (blocker: Outline, time: number) => ({
    ...head,
    blocker,
    until: Math.min(head.until ?? time, time),
  });
  for (const message of messages) {
    const { visibleAt, dueAt, leaseEnd } = message;
    const isRunning = leaseEnd !== null && leaseEnd > now;
    const isDead = visibleAt >= NEVER;
    if (isDead) {
      if (ifDead === 'hold') {
        // With concurrency, a dead message blocks its whole key, even the messages before it.
        return { ...blockedBy(message, NEVER), ready: concurrency > 1 ? [] : head.ready };
      }
      head.aside.push(message);
    } else if (visibleAt <= now) {
      if (isSkipped(message)) return blockedBy(message, now + SHORT_WAIT);
      head.ready.push(message);
    } else if (hasStarted(message) && concurrency > 1) {
      // With concurrency, neither a running message nor one that waits for a retry blocks the line.
      if (isRunning) {
        head.running++;
        head.until = Math.min(head.until ?? visibleAt, visibleAt);
      } else {
        head.aside.push(message);
      }
    } else if (!hasStarted(message) && dueAt > now + FAR_AHEAD) {
      // The line is sorted by time, so no message behind this one is due either. The turn need not
      // wait for it, because a claim reports it as an arrival when it falls due.
      return head;
    } else {
      // If the message is running, its process has lost the turn that the caller now holds. That
      // process cannot wake the turn when the run ends, so the turn has to poll.
      return blockedBy(message, isRunning ? Math.min(visibleAt, now + SHORT_WAIT) : visibleAt);
    }
  }
  return { ...head, mayHaveMore: isTruncated };
}
