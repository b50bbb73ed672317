import type { KeyLimits } from '../../core/limits.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Outline } from '../../storage/extension.js';
import { hasStarted } from './standing.js';

/** How soon to look again at a message that this process cannot have now. */
const SHORT_WAIT = 1_000;
/** Beyond this no clock is wrong enough for a later message of the line to be due. */
const FAR_AHEAD = 10_000;

/** What the first messages of a line allow. */
export interface LineHead {
  /** Those that may start, in order. */
  ready: Outline[];
  /** How many are running, where that holds up no other. */
  running: number;
  /** Those that hold nothing, and are to leave the line until they are due again. */
  aside: Outline[];
  /** Whether the line may have ready messages beyond those that were read. */
  mayHaveMore: boolean;
  /** The first that is not ready, and that those behind it must wait for. */
  blocker?: Outline;
  /** When something that is not ready may be. It has none if the line has nothing else to wait for. */
  until?: number;
}

interface Reading {
  /** Whether the read stopped at its limit, so that the line may go on. */
  isCut: boolean;
  /** Whether claims are looking past this message. */
  isLeft: (message: Outline) => boolean;
}

/** Works out what the first messages of a line allow. This alone decides the order of a key. */
export function readLineHead(
  first: readonly Outline[],
  { concurrency, ifDead }: Required<KeyLimits>,
  now: number,
  { isCut, isLeft }: Reading,
): LineHead {
  const front: LineHead = { ready: [], running: 0, aside: [], mayHaveMore: false };
  const waitFor = (blocker: Outline, time: number) => ({
    ...front,
    blocker,
    until: Math.min(front.until ?? time, time),
  });
  for (const message of first) {
    const { visibleAt, dueAt, leaseEnd } = message;
    const isRunning = leaseEnd !== null && leaseEnd > now;
    if (visibleAt >= NEVER) {
      if (ifDead === 'hold')
        return { ...waitFor(message, NEVER), ready: concurrency > 1 ? [] : front.ready };
      front.aside.push(message);
    } else if (visibleAt <= now) {
      if (isLeft(message)) return waitFor(message, now + SHORT_WAIT);
      front.ready.push(message);
    } else if (hasStarted(message) && concurrency > 1) {
      if (!isRunning) front.aside.push(message);
      else
        Object.assign(front, {
          running: front.running + 1,
          until: Math.min(front.until ?? visibleAt, visibleAt),
        });
    } else if (!hasStarted(message) && dueAt > now + FAR_AHEAD) {
      // The line is in order of time, so nothing behind this message is due either.
      return front;
    } else {
      // Whoever runs it has lost the turn, and so cannot tell when it ends.
      return waitFor(message, isRunning ? Math.min(visibleAt, now + SHORT_WAIT) : visibleAt);
    }
  }
  return { ...front, mayHaveMore: isCut };
}
