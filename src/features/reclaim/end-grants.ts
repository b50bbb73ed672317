import type { Deadline } from '../../core/deadline.js';
import { unique } from '../../core/unique.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../../storage/retry-on-conflict.js';
import type { Grant } from '../limits/ledger.js';
import { makerOf, type GoneWorkers } from './gone-workers.js';

/**
 * Makes the grants of these workers expire now, in the ledger with this id. Their permits would
 * otherwise keep the reclaimed messages waiting for as long as their leases would have.
 */
export function endGrants(
  storage: StorageAdapter,
  workers: GoneWorkers,
  id: string,
  now: number,
  deadline: Deadline,
): Promise<void> {
  const isHeld = (grant: Grant | null) => grant && grant.until > now && makerOf(grant.id, workers);
  const attempt = async () => {
    const seen = await storage.get(id, deadline);
    const grants = seen?.payload?.holders as Grant[] | undefined;
    if (!seen || !Array.isArray(grants) || !grants.some(isHeld)) return;
    const holders = grants.map((grant) => (isHeld(grant) ? { ...grant, until: now } : grant));
    const next = { ...seen, version: unique(), payload: { ...seen.payload, holders } };
    return (await storage.swap(id, seen.version, next, deadline)) ? undefined : CONFLICT;
  };
  return retryOnConflict(attempt, () => throwKeptChanging(id), deadline);
}
