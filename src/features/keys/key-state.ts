import { groupBy } from '../../core/group.js';
import type { PerKey } from '../../core/limits.js';
import type { Outline } from '../../storage/extension.js';
import { overrideIdOf, readOverride } from '../limits/override-records.js';
import type { Allowance } from './assign.js';
import { KeyLedger } from './key-ledger.js';
import { cellIdsOf, turnIdOf } from './records.js';
import type { Send } from './send.js';

/** What the holder of a turn needs to know of its key. */
export interface KeyState {
  /** The handler's options, with the key's override applied. */
  perKey: PerKey;
  /** The first messages of the line. */
  line: Outline[];
  /** Whether the line may have more messages than were read. */
  isTruncated: boolean;
  isPaused: boolean;
  /** A key is assumed to have all its turns if the one with the highest index is stored. */
  hasAllTurns: boolean;
  /** It is set if the key has a rate, or still has the ledger of an earlier one. */
  ledger?: KeyLedger;
}

/**
 * Reads the state of these keys, with two concurrent requests. A key is then read again if its
 * override changes its concurrency or lets it lease more, as those decide how much of its line is
 * needed.
 */
export async function readKeys(
  send: Send,
  topic: string,
  keys: string[],
  allowance: Allowance,
): Promise<Map<string, KeyState>> {
  const declared = allowance.route.perKey;
  const length = lengthFor(declared, allowance);
  const states = await readWith(send, topic, keys, declared.concurrency, { ...allowance, length });
  const limitsOf = (key: string) => states.get(key)!.perKey;
  const overridden = keys.filter(
    (key) =>
      limitsOf(key).concurrency !== declared.concurrency ||
      lengthFor(limitsOf(key), allowance) > length,
  );
  for (const [concurrency, group] of groupBy(overridden, (key) => limitsOf(key).concurrency)) {
    const again = await readWith(send, topic, group, concurrency, {
      ...allowance,
      length: lengthFor({ concurrency }, allowance),
    });
    for (const [key, state] of again) states.set(key, state);
  }
  return states;
}

/**
 * Returns how many messages one turn may lease. Only a key's single turn leases any ahead, and no
 * more than its rate could allow.
 */
export function lengthFor(
  { concurrency, rate }: Pick<PerKey, 'concurrency' | 'rate'>,
  { route, length }: Allowance,
): number {
  if (route.batch) return length;
  return concurrency === 1 ? Math.min(length, rate?.max ?? Infinity) : 1;
}

/** Returns the concurrency that `setLimits` has given each of these keys that has one. */
export async function readConcurrencies(
  send: Send,
  topic: string,
  keys: string[],
): Promise<Map<string, number | undefined>> {
  if (keys.length === 0) return new Map();
  const ids = keys.map((key) => overrideIdOf({ topic, key }));
  const records = await send((storage, deadline) => storage.getMany(ids, deadline));
  const overrides = records.flatMap((record) => readOverride(record) ?? []);
  return new Map(overrides.map(({ key, limits }) => [key!, limits.concurrency]));
}

async function readWith(
  send: Send,
  topic: string,
  keys: string[],
  concurrency: number,
  { route, length }: Allowance,
): Promise<Map<string, KeyState>> {
  // One message more than the turns can lease shows whether the line goes on.
  const limit = length * concurrency + 1;
  const idsByKey = keys.map((key) => ({
    ...cellIdsOf({ topic, key }),
    ...(concurrency > 1 && { lastTurn: turnIdOf({ topic, key }, concurrency - 1) }),
  }));
  const ids = idsByKey.flatMap((each) => Object.values(each));
  const [firstMessages, records] = await Promise.all([
    send((storage, deadline) => storage.peek({ topic, keys, limit }, deadline)),
    send((storage, deadline) => storage.getMany(ids, deadline)),
  ]);

  const lines = groupBy(firstMessages, ({ key }) => key);
  const stored = new Map(records.map((record) => [record.id, record]));
  return new Map(
    keys.map((key, index) => {
      const { pause, override, rate, lastTurn } = idsByKey[index]!;
      const limits = readOverride(stored.get(override))?.limits;
      const perKey = limits ? { ...route.perKey, ...limits } : route.perKey;
      const line = lines.get(key) ?? [];
      const state: KeyState = {
        perKey,
        line,
        isTruncated: line.length === limit,
        isPaused: stored.has(pause),
        hasAllTurns: lastTurn !== undefined && stored.has(lastTurn),
      };
      if (perKey.rate || stored.has(rate)) {
        state.ledger = new KeyLedger(
          rate,
          stored.get(rate) ?? null,
          perKey.rate,
          route.perKey.rate,
        );
      }
      return [key, state];
    }),
  );
}
