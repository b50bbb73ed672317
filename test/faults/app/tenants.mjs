// Tenants with one message each, which has steps and children. Most are purged while that runs.
import { setTimeout as sleep } from 'node:timers/promises';
import { secretOf } from '../secrets.mjs';
import { log } from './member.mjs';
import { library } from './nest.mjs';

export const HAS_PURGE = 'purge' in library.PitstopService.prototype;

export async function tellTenant(pitstop, id, { between, chance }, surely) {
  const [isPurged, purgeAfter, byTag] = [chance(0.8), between(0, 500), chance(0.7)];
  const secret = secretOf(id);
  const options = { topic: 'tenant', tags: [id], headers: { secret }, oncePer: '1h' };
  let tries = 0;
  const counted = (call) =>
    surely(() => {
      tries++;
      return call();
    });

  await counted(() => pitstop.store({ id: `${id}:message`, of: id, secret }, options));
  await sleep(purgeAfter);
  const began = Date.now();
  if (isPurged) await counted(() => pitstop.purge(byTag ? { tag: id } : { idPrefix: `${id}:` }));
  log('tenant', { id, isPurged, began, wasRejected: tries > 2 });
}

async function parent({ of, secret }, { step, children }) {
  await step('first', () => sleep(100, secret));
  const child = { topic: 'tenant.child', message: { of, secret } };
  await children('both', [child, child]);
  return secret;
}

export const TENANT_HANDLERS = HAS_PURGE
  ? [
      { topic: 'tenant', options: { steps: true }, handle: parent },
      { topic: 'tenant.child', handle: ({ secret }) => sleep(100, secret) },
    ]
  : [];
