import { setTimeout as sleep } from 'node:timers/promises';
import { Countdown, type Deadline } from '../../../core/deadline.js';
import type { WakeUp } from '../../storage.js';
import type { MongoConnection } from '../connection.js';
import { PAUSE_MARKER } from '../message.schema.js';
import { Messages } from '../messages.js';
import { topicsWith } from './topics.js';

const PAUSE = { least: 500, most: 900 };
/** Past the next look, so that a process that is woken can still be on time. */
const AHEAD = 1_500;

/**
 * Wakes for each topic that is due, or soon will be. It stands in for a change stream, which a
 * router holds back until every shard has written something: on a quiet cluster, for ten seconds
 * and more (SERVER-80427).
 */
export async function poll(
  connection: MongoConnection,
  wake: (wakeUp: WakeUp) => void,
  signal: AbortSignal,
  timeout: number,
): Promise<void> {
  const look = async (deadline: Deadline) => {
    const soon = new Date((await connection.now(deadline)) + AHEAD);
    const visibleAt = { $gt: PAUSE_MARKER.visibleAt, $lte: soon };
    return topicsWith(new Messages(connection, deadline), { visibleAt });
  };
  let countdown: Countdown | undefined;
  const stop = () => countdown?.abort(signal.reason as Error);

  try {
    signal.addEventListener('abort', stop);
    signal.throwIfAborted();
    for (wake({}); ;) {
      await sleep(PAUSE.least + Math.random() * (PAUSE.most - PAUSE.least), undefined, { signal });
      countdown = new Countdown({ length: timeout });
      for (const topic of await countdown.run(look)) if (typeof topic === 'string') wake({ topic });
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    signal.removeEventListener('abort', stop);
  }
}
