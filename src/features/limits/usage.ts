import type { Deadline } from '../../core/deadline.js';
import type { LimitUsage } from '../../producer/types.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { mapInParallel } from '../../storage/parallel.js';
import { holdIdOf } from './topic-holds.js';
import { ledgerIdOf, readLedger, usageOf } from './ledger.js';

/** Returns the usage of the limits of each of these topics that has a ledger or is held. */
export async function readUsage(
  storage: StorageAdapter,
  topics: readonly string[],
  now: number,
  deadline: Deadline,
): Promise<Map<string, LimitUsage>> {
  const ids = topics.flatMap((topic) => [ledgerIdOf(topic), holdIdOf(topic)]);
  const dueAtByCellId = new Map(
    (await storage.peek({ ids }, deadline)).map(({ id, dueAt }) => [id, dueAt]),
  );
  const heldUntil = (topic: string) => dueAtByCellId.get(holdIdOf(topic)) ?? 0;
  const known = topics.filter(
    (topic) => dueAtByCellId.has(ledgerIdOf(topic)) || heldUntil(topic) > now,
  );
  return new Map(
    await mapInParallel(known, async (topic) => {
      const id = ledgerIdOf(topic);
      const ledger = readLedger(
        dueAtByCellId.has(id) ? await storage.get(id, deadline) : null,
        now,
      );
      const { concurrency, rate } = ledger.limits;
      const used = usageOf(ledger);
      const usage = {
        concurrency: concurrency ? { max: concurrency, used: used.slots } : null,
        rate: rate ? { max: rate.max, per: rate.per, used: used.starts } : null,
        heldUntil: heldUntil(topic) > now ? new Date(heldUntil(topic)) : null,
      };
      return [topic, usage] as const;
    }),
  );
}

/** Returns whether either limit of a topic is used up. */
export function isFull({ concurrency, rate }: LimitUsage): boolean {
  return [concurrency, rate].some((limit) => limit && limit.used >= limit.max);
}
