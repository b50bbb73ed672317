import { UnrecoverableError } from '../../src/index.js';
import { stepsHandler } from '../features/support.js';
import { handler } from '../support/app.js';
import { serve } from './app.js';
import { MARKUP } from './night.js';

const QUICK_TRIES = 11;

/**
 * Serves an app with the named messages, each of which has charged a card. `retrying` awaits the
 * 13th try of a step, `undoing` awaits the second try of its refund, and `stuck` is dead because
 * its refund failed for good.
 */
export async function serveSagas(...ids: ('retrying' | 'undoing' | 'stuck')[]) {
  const refunds = { areWorking: false };
  const flow = async ({ id, step, children }) => {
    await step('charge', () => ({ cents: 1200n }), {
      retry: { attempts: id === 'stuck' ? 1 : 2, delays: ['1h'] },
      undo: () => refunds.areWorking || Promise.reject(new Error('The bank is closed')),
    });
    if (id !== 'retrying') throw new UnrecoverableError(`Lost ${MARKUP}`);
    await children('labels', [{ topic: 'label', message: {} }]);
    await step('ship', () => Promise.reject(new Error(`No carrier ${MARKUP}`)), {
      retry: { attempts: 20, delays: [...Array(QUICK_TRIES).fill(1), '1h'] },
    });
  };
  const server = await serve({
    providers: [stepsHandler(flow), handler('label', () => {})],
    options: { keepHistory: '1 day', drainTime: 0 },
  });
  const { app, pitstop } = server;
  const { events } = app.get(Symbol.for('pitstop:runtime'));

  const isAtRest = async (id) => {
    const { state, nextAttemptAt, waitingFor } = await pitstop.get(id);
    return state === 'dead' || (!waitingFor && Number(nextAttemptAt) > Date.now() + 60_000);
  };
  await pitstop.storeMany(ids.map((id) => ({ id, topic: 'flow', message: {} })));
  for (const id of ids) {
    while (!(await isAtRest(id))) await new Promise((resolve) => setTimeout(resolve, 5));
  }
  return { ...server, events, refunds };
}
