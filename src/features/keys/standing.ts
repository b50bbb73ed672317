// A message that is `started` stands before all that wait. A write of many records can reach some and
// miss others, so only the first of a key becomes that with its lease, and the rest if they are held up.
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

const HELD_UP = new Set(['retry', 'snooze', 'dead', 'exhausted']);

export function hasStarted({ standing, attempts }: Pick<MessageRecord, 'standing' | 'attempts'>) {
  return standing === Standing.started || attempts > 0;
}

/** `wanted` has each key's messages in order. Gives what it could lease, by id. */
export async function leaseInOrder(
  claimed: Claimed,
  wanted: Outline[],
  failed: (error: unknown) => void,
): Promise<Map<string, Delivery>> {
  const lines = [...groupBy(wanted, ({ key }) => key).values()];
  const won = new Map<string, Delivery>();
  const lease = async (records: Outline[], behind: boolean) => {
    if (records.length === 0) return;
    for (const delivery of await claimed.lease(records, { behind })) won.set(delivery.id, delivery);
  };
  await lease(
    lines.map(([first]) => first!),
    false,
  );
  const rest = lines.flatMap(([first, ...behind]) => (won.has(first!.id) ? behind : []));
  // The first are leased by now, and must be seen to.
  await lease(rest, true).catch(failed);
  return won;
}

/** Makes a message that was leased behind another `started` before its retry, snooze or death is written. */
export function keepStanding(storage: StorageAdapter): CommitHook {
  return {
    before(endings, { deadline }) {
      const holding = heldUp(endings);
      return holding.length > 0 ? markStarted(storage, holding, deadline) : undefined;
    },
  };
}

function heldUp(endings: readonly Ending[]): Delivery[] {
  return endings.flatMap(({ delivery, outcome }) =>
    delivery.record.standing === Standing.waiting && HELD_UP.has(outcome.kind) ? delivery : [],
  );
}

async function markStarted(storage: StorageAdapter, records: Delivery[], deadline?: Deadline) {
  const mark = { from: 0, to: NEVER, set: { standing: Standing.started } };
  if ((await storage.mark(records, mark, deadline)) === records.length) return;
  const versions = new Set(records.map(({ version }) => version));
  const found = await storage.peek({ ids: records.map(({ id }) => id) }, deadline);
  if (
    found.some(({ version, standing }) => versions.has(version) && standing === Standing.waiting)
  ) {
    throw new PitstopError('PITSTOP_STORAGE', 'A message could not be made to hold its key.');
  }
}
