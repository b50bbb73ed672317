// Messages with steps: what a producer does with one, and its handlers. Their leases are not
// logged, as a wait ends a lease with no settlement.
import { setTimeout as sleep } from 'node:timers/promises';
import { trueNow } from '../history.mjs';
import { log } from './member.mjs';

/** `surely` repeats a call that rejects, so each call here must be safe to repeat. */
export async function tellFlow(pitstop, id, { between, chance }, surely) {
  const [noticeAfter, removeAfter] = [between(0, 400), chance(0.2) && between(0, 1_000)];
  await surely(() => pitstop.store({ id }, { topic: 'flow', ifExists: 'keep' }));
  await sleep(noticeAfter);
  await surely(() => pitstop.notify(id, 'go', id, { id: 'only' }));
  if (removeAfter !== false) await sleep(removeAfter).then(() => surely(() => pitstop.remove(id)));
  log('flow', { id, removed: removeAfter !== false });
}

/** With no notice it would wait for an hour, and so be left over. */
async function flow({ id }, { step, sleep, waitFor, children }) {
  const calledAt = trueNow();
  const logged = async (name) => {
    const value = await step(name, () => (log('step', { id, name, calledAt }), name));
    log('recorded', { id, name });
    return value;
  };
  const first = await logged('first');
  const notice = await waitFor('go', { timeout: '1h' });
  const ends = await children(
    'both',
    [0, 200].map((n) => ({ topic: 'child', message: { of: id, n }, in: n })),
  );
  await sleep('nap', 100);
  log('flowed', {
    id,
    result: [first, notice?.value, ...ends.map(({ result }) => result), await logged('last')],
  });
}

export const FLOW_HANDLERS = [
  { topic: 'flow', options: { steps: true }, handle: flow },
  { topic: 'child', handle: ({ n }) => n },
];
