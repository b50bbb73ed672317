import { checkKeys } from '../../../core/input/known-keys.js';
import { parseId } from '../../../core/message/id.js';
import { unique } from '../../../core/unique.js';
import type { Engine } from '../../../engine/engine.js';
import { isWritten } from '../../../engine/outcome.js';
import type { CommitHook, Ending, Scope } from '../../../engine/pipeline.js';
import type { Routes } from '../../../engine/route.js';
import { refuseOwnId, type Producer } from '../../../producer/producer.js';
import { toMessage } from '../../../producer/queries.js';
import { queueInSession } from '../../../producer/session-writer.js';
import type { SessionOptions } from '../../../producer/types.js';
import type { CallLimiter } from '../../../requests/call-limiter.js';
import type { Requests } from '../../../requests/requests.js';
import type { Amendment } from '../../../storage/extension.js';
import { Format, withExtendedJournal } from '../../../storage/formats.js';
import { stateOf, type BriefRecord } from '../../../storage/record.js';
import {
  CONFLICT,
  retryOnConflict,
  throwKeptChanging,
} from '../../../storage/retry-on-conflict.js';

/** The result of `cancel`, or `'remove'` if the message is to be removed instead. */
type Answer = boolean | 'remove';

/**
 * Implements `cancel`. It appends a `cancel` entry to the message's journal and makes the message
 * due, and a worker does the rest (see `UndoRun`). A running message keeps its lease. Its holder
 * learns of the cancel at its next write, or from `CancelPoller`.
 */
export class Cancellation implements CommitHook {
  /** Called when this process has cancelled a message that it may itself be running. */
  onCancel: (id: string) => void = () => {};

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly requests: Requests,
    private readonly producer: Producer,
    private readonly engine: Engine,
    private readonly routes: Routes,
  ) {}

  async cancel(given: unknown, options: SessionOptions): Promise<boolean> {
    const { callLimiter, producer } = this;
    const id = parseId(given);
    checkKeys(options, ['session'], 'cancel option');
    refuseOwnId(id);
    await callLimiter.ensureOpen();
    if (!this.requests.storage.supports.extension) return producer.remove(id, options);
    const session = producer.sessionOf(options);
    await callLimiter.extend('`cancel`');
    const answer = session
      ? await queueInSession(session, () => this.request(id, { session }))
      : await callLimiter.use('change', 'cancel the message', (_, __, deadline) =>
          this.request(id, { deadline }),
        );
    return answer === 'remove' ? producer.remove(id, { session: session ?? null }) : answer;
  }

  before(): undefined {
    return undefined;
  }

  /**
   * A settlement does not compare the summary. So a holder that has not learnt of a cancel may have
   * put its message off, or made it dead. This makes such a message due.
   */
  after({ delivery, outcome, settlement }: Ending): Promise<void> | undefined {
    const { requests } = this;
    const { progress, leavesMark } = settlement;
    const isDueLater = progress && !leavesMark && progress.visibleAt > requests.clock.now();
    if (!isDueLater || isWritten(outcome) || delivery.record.summary?.isCancelled) return undefined;
    return requests
      .send(async (storage, deadline) => {
        const stored = await storage.getBrief(delivery.id, deadline);
        const isCancelled = stored?.version === delivery.version && stored.summary?.isCancelled;
        if (isCancelled) await this.request(delivery.id, { deadline }, delivery.version);
      })
      .catch((error) => {
        requests.storageHealth.emitError('wake a cancelled message', error);
      });
  }

  /** With `onlyVersion`, a message that has been stored again under this id is left alone. */
  private request(id: string, { deadline, session }: Scope, onlyVersion?: string): Promise<Answer> {
    const { storage, clock } = this.requests;
    const attempt = async () => {
      const record = toMessage(await storage.getBrief(id, deadline, session));
      // A message that is gone after a conflict was most likely acked, so that is no cancel either.
      if (!record || record.summary?.hasReturned) return false;
      if (onlyVersion !== undefined && record.version !== onlyVersion) return false;
      if (this.hasNoSteps(record)) return 'remove';
      const now = clock.now();
      // With no attempt, the lease is that of a version that this one has replaced. So this one has
      // not been called, and the end of that lease would put it off until its due time.
      const followsOlderRun = stateOf(record, now) === 'running' && record.attempts === 0;
      if (isBeingCancelled(record, now)) return followsOlderRun ? 'remove' : true;

      const [answer] = await storage.amendBriefly([toCancel(record, now)], session, deadline);
      if (answer!.status !== 'applied') return CONFLICT;
      // The first call of a handler with steps writes a summary, so this message has run no step,
      // and the entry now keeps it from running one. Without its handler, this process cannot tell
      // whether it has steps at all, or any worker.
      if (!record.summary && !this.routes.get(record.topic)) return 'remove';
      if (followsOlderRun) return 'remove';
      if (!session) {
        this.engine.wake({ topic: record.topic });
        this.onCancel(id);
      }
      return true;
    };
    return retryOnConflict<Answer>(attempt, () => throwKeptChanging(id), deadline);
  }

  private hasNoSteps({ topic, schedule, key, summary }: BriefRecord): boolean {
    if (schedule || key !== undefined || summary?.hasEnded) return true;
    const hasBegunSteps = summary?.hasUndos ?? summary?.hasChildren;
    return this.routes.get(topic)?.steps === false && !hasBegunSteps;
  }
}

/** Whether a worker is already dealing with an earlier cancel, so that there is nothing to write. */
function isBeingCancelled(record: BriefRecord, now: number): boolean {
  const state = stateOf(record, now);
  if (!record.summary?.isCancelled || state === 'dead') return false;
  return state === 'running' || record.summary.isUndoing === true;
}

function toCancel(record: BriefRecord, now: number): Amendment {
  const { id, version, token, format, summary } = record;
  const isRunning = stateOf(record, now) === 'running';
  return {
    id,
    version,
    token,
    seen: summary ?? null,
    entries: [{ kind: 'cancel', name: '', at: now }],
    set: {
      format: withExtendedJournal(format === Format.plain ? Format.extended : format),
      summary: {
        ...summary,
        revision: unique(),
        isCancelled: true,
        ...(isRunning && { wasInterrupted: true }),
      },
      ...(!isRunning && { visibleAt: now, attempts: 0 }),
    },
  };
}
