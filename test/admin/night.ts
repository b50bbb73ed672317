import { UnrecoverableError } from '../../src/index.js';
import { each, handler, holding, next, times } from '../support/app.js';
import { stepsHandler } from '../features/support.js';
import { serve } from './app.js';

export const MARKUP = '<img src=x onerror=alert(1)>';
const PAST = '2020-01-01T00:00:00Z';

function charge({ n }) {
  const cause = new Error('Socket closed');
  cause.stack =
    'Error: Socket closed\n    at read (/srv/node_modules/pg/client.js:1:1)\n    at ask (/srv/app/bank.js:7:1)' +
    '\n    at Verbs.step (/srv/linked/features/steps/verbs.js:5:1)\n    at async Call.enter (/srv/linked/engine/run/call.js:7:1)';
  if (n === 0) throw new UnrecoverableError(`Card ${MARKUP} declined`);
  throw new UnrecoverableError(`Order ord_${n}x timed out after ${n} ms`, { cause });
}

/** Starts an app with a problem of each kind. `timeouts` messages are dead with the same error. */
export async function badNight({ timeouts = 3, ...more }: any = {}) {
  const held = holding();
  const providers = [
    handler('reminder', () => ({ sent: MARKUP })),
    handler('billing', charge),
    handler('flaky', () => Promise.reject(new Error('Not now')), { retry: { delays: ['1h'] } }),
    handler('slow', held.handle),
    stepsHandler(async ({ step, waitFor, progress, children }) => {
      await step('welcome', () => ({ coupon: 'HELLO' }));
      await children('none', []);
      await progress({ stage: 'trial' });
      return waitFor('decision', { notices: ['paid', 'left'], timeout: '3 days' });
    }),
  ];
  const options = { keepHistory: '1 day', worker: { name: MARKUP, release: 'v7' }, drainTime: 0 };
  const server = await serve({ providers, options, ...more });
  const { pitstop, app, storage } = server;
  const { events } = app.get(Symbol.for('pitstop:runtime'));
  const settled = [
    each(events, 'acked', ['reminder:42']),
    each(events, 'nacked', ['retrying']),
    each(events, 'snoozed', ['onboarding']),
    next(events, 'dead', timeouts + 2),
    held.call(0),
  ];
  await pitstop.storeMany([
    { topic: 'reminder', id: 'reminder:42', key: 'user-7', message: { to: 'a' } },
    { topic: 'billing', id: 'nightly', message: { n: 0 }, every: '1 day', start: new Date() },
    ...times(timeouts + 1, (n) => ({ topic: 'billing', id: `charge:${n}`, message: { n } })),
    { topic: 'flaky', id: 'retrying', message: {} },
    { topic: 'slow', id: 'running', message: {} },
    { topic: 'flow', id: 'onboarding', message: {} },
    { topic: 'nobody', id: 'overdue', message: {}, at: PAST },
  ]);
  await Promise.all(settled);
  await pitstop.store({}, { id: 'left', topic: 'old', cron: '0 9 * * 1' });
  // Store the schedule as an earlier release of the app, which declared it, would have left it.
  const record = { ...(await storage.get('left')), id: 'pitstop:schedule:old' };
  await Promise.all([
    pitstop.remove('left'),
    storage.put([{ record, ifExists: 'replace', fresh: false }], 0),
  ]);
  return { ...server, events };
}
