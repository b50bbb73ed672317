import { declaredIds } from '../core/message/declared-id.js';
import { occurrenceAfter } from '../core/schedule/occurrences.js';
import type { TimingOptions } from '../core/schedule/timing.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import { FORMAT } from '../storage/formats.js';
import { stateOf } from '../storage/record.js';
import { beginningOf } from '../storage/rules.js';
import type { Operations } from './operations.js';
import type { Producer } from './producer.js';
import { beginAt, toWrite } from './store-request.js';

/** Stores the schedule that a topic declares, under an id that `store` would refuse. */
export async function declare(
  {
    callLimiter,
    producer,
    operations,
  }: { callLimiter: CallLimiter; producer: Producer; operations: Operations },
  topic: string,
  timing: TimingOptions,
): Promise<void> {
  const now = await callLimiter.enter();
  const request = { generated: false, size: 0, options: { ...timing, topic }, trace: null };
  const under = (id: string) => toWrite({ ...request, id, payload: { id } }, now);
  const [plain, extended] = declaredIds(topic);
  const [id, otherId] =
    under(plain).record.format === FORMAT ? [plain, extended] : [extended, plain];
  // The boot has warned of both.
  const write = { ...under(id), doubt: undefined, warning: undefined };
  const edit = write.edit!;

  const other = await callLimiter.use(
    'read',
    'declare a schedule',
    async (storage, _, deadline) => {
      const found = storage.supports.extension && (await storage.get(otherId, deadline));
      return found && { found, isAlone: !(await storage.get(id, deadline)) };
    },
  );
  if (other && other.isAlone && stateOf(other.found, now) !== 'dead') {
    const { schedule, dueAt } = beginningOf(edit, other.found);
    Object.assign(edit, { schedule, dueAt });
  } else if (
    edit.dueAt !== null &&
    edit.dueAt < now &&
    !occurrenceAfter(edit.schedule, edit.dueAt)
  ) {
    // A finished schedule is deleted, so a boot just after its last occurrence would repeat it.
    edit.dueAt = null;
  }
  await producer.write(beginAt(write, beginningOf(edit, undefined)));
  if (other && other.found.terms?.paused) await operations.setPaused({ id }, true);
  if (other) await producer.remove(otherId, {});
}
