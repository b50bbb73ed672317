import { setTimeout as sleep } from 'node:timers/promises';
import { Countdown, type Deadline } from '../../../core/deadline.js';
import type { WakeUp } from '../../storage.js';
import type { ConnectionState } from '../connection-state.js';
import { PAUSE_MARKER } from '../message.schema.js';
import { Messages } from '../messages.js';
import { topicsWith } from './topics.js';

const INTERVAL = { min: 500, max: 900 };
/**
 * Each poll looks this far ahead, which is past the next poll, so that a process is woken before a
 * message is due and can deliver it on time.
 */
const LOOK_AHEAD = 1_500;

/**
 * Polls for topics that are due or soon will be, and sends a wake-up for each. On a sharded cluster
 * this replaces the change stream, whose events a router delays until every shard has written
 * something. On a quiet cluster that takes ten seconds or more (SERVER-80427).
 */
export async function poll(
  connection: ConnectionState,
  wake: (wakeUp: WakeUp) => void,
  signal: AbortSignal,
  timeout: number,
): Promise<void> {
  const readDueTopics = async (deadline: Deadline) => {
    const soon = new Date((await connection.now(deadline)) + LOOK_AHEAD);
    const visibleAt = { $gt: PAUSE_MARKER.visibleAt, $lte: soon };
    return topicsWith(new Messages(connection, deadline), { visibleAt });
  };
  let countdown: Countdown | undefined;
  const stop = () => countdown?.abort(signal.reason as Error);

  try {
    signal.addEventListener('abort', stop);
    signal.throwIfAborted();
    // The contract asks for an empty wake-up once the backend is listening.
    wake({});
    for (;;) {
      await sleep(INTERVAL.min + Math.random() * (INTERVAL.max - INTERVAL.min), undefined, {
        signal,
      });
      countdown = new Countdown({ length: timeout });
      const topics = await countdown.run(readDueTopics);
      for (const topic of topics) {
        if (typeof topic === 'string') wake({ topic });
      }
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    signal.removeEventListener('abort', stop);
  }
}
