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

/**
 * Stores the declared schedule of a topic, under a reserved id that `store` would refuse.
 *
 * A topic has two such ids (see `declaredIds`), because 0.1.0 fails to boot if it finds a newer
 * format under the id that it declares. A `plain` schedule uses that id, and an `extended` one,
 * such as an `rrule`, uses the second. If an edit has changed the format, the schedule continues
 * from the record under the other id and inherits its pause. That record is then removed.
 */
export async function declare(
  {
    callLimiter,
    producer,
    operations,
  }: { callLimiter: CallLimiter; producer: Producer; operations: Operations },
  topic: string,
  timing: TimingOptions,
): Promise<void> {
  // `ensureOpen` opens the storage if necessary, and returns the database's current time.
  const now = await callLimiter.ensureOpen();
  const request = { generated: false, size: 0, options: { ...timing, topic }, trace: null };
  const writeWithId = (id: string) => toWrite({ ...request, id, payload: { id } }, now);
  const [plainId, extendedId] = declaredIds(topic);
  const isPlain = writeWithId(plainId).record.format === FORMAT;
  const id = isPlain ? plainId : extendedId;
  const otherId = isPlain ? extendedId : plainId;
  // `readDeclarations` has already logged both the error and the warning at boot.
  const write = { ...writeWithId(id), scheduleError: undefined, warning: undefined };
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
    // The only occurrence left is in the past, so end the schedule. A finished schedule is deleted,
    // and a boot just after its last occurrence would otherwise store and run it again.
    edit.dueAt = null;
  }
  await producer.write(beginAt(write, beginningOf(edit, undefined)));
  if (other && other.found.terms?.paused) await operations.setPaused({ id }, true);
  if (other) await producer.remove(otherId, {});
}
