import { Inject, Injectable } from '@nestjs/common';
import type { Deadline } from '../../core/deadline.js';
import { startFrom } from '../../core/terms/start.js';
import { termsOf } from '../../core/terms/terms.js';
import { readDueOfBatch } from '../../features/batches/blocked-by.js';
import { readyAt } from '../../features/batches/readiness.js';
import { isForced, lastStartOf } from '../../features/terms/start-rules.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { currentWaitOf } from '../../producer/journal.js';
import { progressToMove, progressToRunNow } from '../../producer/moves.js';
import { readRecord, type Wait } from '../../producer/queries.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { endOf } from '../../storage/journal.js';
import { stateOf, type MessageRecord } from '../../storage/record.js';
import type { ApiOutlook } from './api.types.js';

/**
 * Says what a run, a retry or a reschedule would do to a message, before it is done. It makes the
 * move on a copy of the record, with the functions that the service itself uses.
 */
@Injectable()
export class Outlooks {
  constructor(@Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime) {}

  /**
   * Returns the outlook of a move to `at`, or else of `runNow`. Returns `null` if the message is
   * not stored or is running.
   */
  of(id: string, at?: number): Promise<ApiOutlook | null> {
    const { callLimiter, inspector } = this.runtime;
    return callLimiter.use('read', 'read the message', async (storage, now, deadline) => {
      const record = await readRecord(storage, id, deadline);
      if (!record || stateOf(record, now) === 'running') return null;
      const moved = afterMove(record, at, now);
      let wait = (await inspector.waitsOf(storage, [moved], now, deadline))[0]!;
      // The inspector finds a batch among the stored records, so it cannot see what the move does
      // to one. A message that becomes due joins its batch, and a run of a due one ends the wait.
      if (record.visibleAt <= now) {
        if (at === undefined) wait = withoutBatch(wait);
      } else if (await this.joinsFillingBatch(storage, moved, now, deadline)) {
        wait = withBatch(wait);
      }
      return {
        ...wait,
        expires: this.expires(moved, now),
        openWait: openWaitOf(record, at === undefined, now),
      };
    });
  }

  /** Whether a worker would drop a message, because it cannot start before it expires. */
  expires(record: MessageRecord, now: number): boolean {
    const terms = termsOf(record);
    const readable = { ...record, terms };
    const earliest = Math.max(now, terms.paused?.visibleAt ?? record.visibleAt);
    const ignoresWindow = isForced({ ...readable, attempts: record.attempts + 1 });
    const start = ignoresWindow ? earliest : startFrom(readable, earliest);
    return start > lastStartOf(readable, this.runtime.handlerRegistry.get(record.topic));
  }

  /** Whether a message that a move makes due would be in a batch that is not yet ready to start. */
  private async joinsFillingBatch(
    storage: StorageAdapter,
    moved: MessageRecord,
    now: number,
    deadline: Deadline,
  ): Promise<boolean> {
    const batch = this.runtime.handlerRegistry.get(moved.topic)?.batch;
    if (!batch || moved.visibleAt > now || !storage.supports.extension) return false;
    const due = [...(await readDueOfBatch(storage, moved, batch.size, now, deadline)), moved];
    return due.length < batch.size && readyAt(due, batch.wait) > now;
  }
}

function withBatch(wait: Wait): Wait {
  if (wait.waitsFor.includes('batch')) return wait;
  return {
    blockedBy: wait.blockedBy ?? { reason: 'batch' },
    waitsFor: [...wait.waitsFor.filter((reason) => reason !== 'slot'), 'batch'],
  };
}

function withoutBatch({ blockedBy, waitsFor }: Wait): Wait {
  const others = waitsFor.filter((reason) => reason !== 'batch');
  return {
    blockedBy: blockedBy?.reason === 'batch' ? null : blockedBy,
    waitsFor: others.length > 0 ? others : ['slot'],
  };
}

function afterMove(record: MessageRecord, at: number | undefined, now: number): MessageRecord {
  const { terms = record.terms, ...progress } =
    at === undefined ? progressToRunNow(record, now) : progressToMove(record, Math.max(0, at), now);
  return { ...record, ...progress, terms: terms ?? undefined, token: null, leaseEnd: null };
}

function openWaitOf(record: MessageRecord, isRunNow: boolean, now: number): ApiOutlook['openWait'] {
  const wait = currentWaitOf(record, now);
  if (!wait || endOf(record, wait).at <= now) return null;
  if (wait.children !== undefined) return { kind: 'children', name: wait.name, ends: false };
  return { kind: wait.notices ? 'waitFor' : 'sleep', name: wait.name, ends: isRunNow };
}
