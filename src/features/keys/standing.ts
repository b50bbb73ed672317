// A line sorts its `started` messages before its `waiting` ones, so that nothing overtakes a
// message that has begun.
//
// A write of many records can update some and miss others. If one write made several messages of a
// key `started`, and missed one, those behind it would overtake it. So a lease makes only the first
// message of each key `started`. A message that is leased behind it becomes `started` later, and
// only if its run ends in a retry, a snooze or its death.
import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { groupBy } from '../../core/group.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Delivery } from '../../engine/delivery.js';
import type { CommitHook, Ending } from '../../engine/pipeline.js';
import type { Claimed } from '../../engine/source.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Outline } from '../../storage/extension.js';
import { type MessageRecord, Standing } from '../../storage/record.js';

/** The outcomes that leave a message in its line, where no later message may overtake it. */
const STAYS_IN_LINE = new Set(['retry', 'snooze', 'dead', 'exhausted']);

export function hasStarted({ standing, attempts }: Pick<MessageRecord, 'standing' | 'attempts'>) {
  return standing === Standing.started || attempts > 0;
}

/**
 * Leases the first message of each key, and then, in a second request, the other messages of the
 * keys whose first was leased. `wanted` must list each key's messages in order. Returns the
 * deliveries by id.
 */
export async function leaseInOrder(
  claimed: Claimed,
  wanted: Outline[],
  onError: (error: unknown) => void,
): Promise<Map<string, Delivery>> {
  const lines = [...groupBy(wanted, ({ key }) => key).values()];
  const leased = new Map<string, Delivery>();
  const lease = async (records: Outline[], behind: boolean) => {
    if (records.length === 0) return;
    for (const delivery of await claimed.lease(records, { behind })) {
      leased.set(delivery.id, delivery);
    }
  };
  await lease(
    lines.map(([first]) => first!),
    false,
  );
  const rest = lines.flatMap(([first, ...behind]) => (leased.has(first!.id) ? behind : []));
  // This must not throw, because the caller has to run or give back the first messages, which are
  // already leased.
  await lease(rest, true).catch(onError);
  return leased;
}

/**
 * Returns the commit hook that makes a message `started` before its retry, snooze or death is
 * written, if it was leased behind another.
 */
export function createStandingHook(storage: StorageAdapter): CommitHook {
  return {
    before(endings, { deadline }) {
      const staying = waitingThatStay(endings);
      return staying.length > 0 ? markStarted(storage, staying, deadline) : undefined;
    },
  };
}

function waitingThatStay(endings: readonly Ending[]): Delivery[] {
  return endings.flatMap(({ delivery, outcome }) =>
    delivery.record.standing === Standing.waiting && STAYS_IN_LINE.has(outcome.kind)
      ? delivery
      : [],
  );
}

async function markStarted(storage: StorageAdapter, records: Delivery[], deadline?: Deadline) {
  const mark = { from: 0, to: NEVER, set: { standing: Standing.started } };
  if ((await storage.mark(records, mark, deadline)) === records.length) return;
  // A message that was replaced or removed needs no update. If any other was missed, throw, so that
  // the hook is retried before the settlement is written.
  const versions = new Set(records.map(({ version }) => version));
  const found = await storage.peek({ ids: records.map(({ id }) => id) }, deadline);
  const isAnyStillWaiting = found.some(
    ({ version, standing }) => versions.has(version) && standing === Standing.waiting,
  );
  if (isAnyStillWaiting) {
    throw new PitstopError(
      'PITSTOP_STORAGE',
      'A message could not be marked as started, so later messages of its key could overtake it.',
    );
  }
}
