import type { Deadline } from '../../core/deadline.js';
import { withOverride } from '../../core/limits.js';
import type { LimitUsage } from '../../producer/types.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { holdIdOf } from './topic-holds.js';
import { declaredIn, ledgerIdOf, readLedger, usageOf } from './ledger.js';
import { OverrideIndex } from './override-index.js';
import { overrideIdOf, readOverride } from './override-records.js';

const NO_LIMITS: LimitUsage = { concurrency: null, rate: null, heldUntil: null };

/** Returns the usage of the limits of each of these topics that has any, or is held. */
export async function readUsage(
  storage: StorageAdapter,
  topics: readonly string[],
  now: number,
  deadline: Deadline,
): Promise<Map<string, LimitUsage>> {
  const ids = topics.flatMap((topic) => [
    ledgerIdOf(topic),
    holdIdOf(topic),
    overrideIdOf({ topic }),
  ]);
  const cells = new Map((await storage.getMany(ids, deadline)).map((cell) => [cell.id, cell]));
  const usages = new Map<string, LimitUsage>();
  for (const topic of topics) {
    const ledger = cells.get(ledgerIdOf(topic)) ?? null;
    const override = readOverride(cells.get(overrideIdOf({ topic })))?.limits;
    const heldUntil = cells.get(holdIdOf(topic))?.dueAt ?? 0;
    const limits = withOverride(declaredIn(ledger), override);
    const { concurrency, rate } = limits;
    if (!concurrency && !rate && heldUntil <= now) continue;
    const used = usageOf(readLedger(ledger, now, limits));
    usages.set(topic, {
      concurrency: concurrency ? { max: concurrency, used: used.slots } : null,
      rate: rate ? { max: rate.max, per: rate.per, used: used.starts } : null,
      heldUntil: heldUntil > now ? new Date(heldUntil) : null,
      ...(override && { override }),
    });
  }
  return usages;
}

/** Like `readUsage`, but adds the topics that have an override of their own or of a key. */
export async function readUsageForStats(
  storage: StorageAdapter,
  topics: readonly string[],
  now: number,
  deadline: Deadline,
): Promise<Map<string, LimitUsage>> {
  const samples = await new OverrideIndex(storage, deadline).samples();
  const all = new Set([...topics, ...samples.map(({ topic }) => topic)]);
  const usages = await readUsage(storage, [...all], now, deadline);
  for (const { topic, key } of samples) {
    if (key === undefined) continue;
    usages.set(topic, { ...(usages.get(topic) ?? NO_LIMITS), hasKeyOverrides: true });
  }
  return usages;
}

/** Returns whether either limit of a topic is used up. */
export function isFull({ concurrency, rate }: LimitUsage): boolean {
  return [concurrency, rate].some((limit) => limit && limit.used >= limit.max);
}
