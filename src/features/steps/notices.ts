import { PitstopValidationError } from '../../core/errors.js';
import { groupBy } from '../../core/group.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { sizeOf } from '../../core/message/bson.js';
import { parseId, type MessageId } from '../../core/message/id.js';
import { toValue } from '../../core/message/payload.js';
import { show } from '../../core/message/show.js';
import { unique } from '../../core/unique.js';
import type { Engine } from '../../engine/engine.js';
import type { Producer } from '../../producer/producer.js';
import { queueInSession } from '../../producer/session-writer.js';
import type { SessionOptions } from '../../producer/types.js';
import { weightOf } from '../../requests/batch-size.js';
import { Callers, type Caller } from '../../requests/callers.js';
import { NO_LEASE, type LaneItem } from '../../requests/lane-handler.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import { Lane } from '../../requests/lane.js';
import type { Requests } from '../../requests/requests.js';
import { entriesOf, type NoticeEntry } from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';
import { storageError } from '../../storage/storage-error.js';
import { bytesBesidePayload, MAX_NOTICES, tooLargeMessage } from './size-limits.js';
import { appendAndWake, type EntriesToAdd, type AppendScope } from './append-and-wake.js';

/**
 * A batch of writes may weigh 1,000 (`MAX_WEIGHT`), so this weight keeps it below 100 notices. It
 * is kept that small because each notice's message is read before it is written.
 */
const NOTICE_WEIGHT = 10;

export interface NotifyOptions extends SessionOptions {
  /**
   * Makes the call idempotent: a later notice to the same message with the same id is ignored.
   * Default: none.
   */
  id?: MessageId;
}

interface OutgoingNotice {
  /** The id of the message that gets the notice. */
  to: string;
  entry: NoticeEntry;
  /** The version of the message to which an earlier try sent this notice. */
  sentToVersion?: string;
}

/** Whether the message exists, or the error that says why it cannot receive the notice. */
type Answer = boolean | PitstopValidationError;

interface QueuedNotice extends OutgoingNotice, LaneItem {
  caller: Caller<Answer>;
}

/**
 * Implements `notify`: appends a notice to a message's journal, and wakes the message if it is
 * waiting for that notice. Outside a session, notices are written in batches.
 */
export class Notices {
  private readonly callers: Callers;
  private readonly lane: Lane<QueuedNotice, Answer>;

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly requests: Requests,
    private readonly producer: Producer,
    private readonly engine: Engine,
    private readonly maxSize: number,
  ) {
    const callers = new Callers(requests);
    this.callers = callers;
    this.lane = new Lane<QueuedNotice, Answer>(requests, {
      action: 'send a notice',
      inOrder: true,
      send: (_, batch, deadline) => this.send(batch, { deadline }),
      // No record has the id `NO_LEASE.id`, so this tests the database and deletes nothing.
      probe: (storage, deadline) => storage.remove([NO_LEASE.id], undefined, deadline),
      isWanted: ({ caller }) => caller.waits,
      onBatchError(error) {
        callers.cause = error;
      },
      done({ caller }, answer) {
        callers.progressed();
        caller.answer(answer);
      },
      failed({ caller }, { kind, error }) {
        const isOverdue = performance.now() - caller.since >= requests.timeout;
        if (kind === 'outage' || kind === 'refused' || isOverdue) caller.refuse(error);
        return caller.waits;
      },
    });
  }

  get busy(): boolean {
    return this.lane.busy;
  }

  idle(): Promise<void> {
    return this.callers.idle();
  }

  async notify(
    to: unknown,
    name: unknown,
    value: unknown,
    options: NotifyOptions,
  ): Promise<boolean> {
    checkKeys(options, ['session', 'id'], 'notify option');
    const entry: NoticeEntry = {
      kind: 'notice',
      name: parseId(name, 'a name'),
      // Every notice gets an id, so that a write that is retried does not append it twice.
      id: options.id === undefined ? unique() : parseId(options.id),
      at: 0,
      ...toValue(value, this.maxSize, 'value'),
    };
    const outgoing = { to: parseId(to), entry };
    // `ensureOpen` opens the storage if necessary, and returns the database's current time.
    entry.at = await this.callLimiter.ensureOpen();
    await this.callLimiter.extend('`notify`');
    const session = this.producer.sessionOf(options);
    const answer = session
      ? (await queueInSession(session, () => this.send([outgoing], { session })))[0]!
      : await this.enqueue(outgoing);
    if (typeof answer === 'boolean') return answer;
    throw answer;
  }

  private enqueue(outgoing: OutgoingNotice): Promise<Answer> {
    return new Promise((resolve, reject) => {
      const caller = this.callers.add(resolve, (error) =>
        reject(storageError(error, 'send the notice')),
      );
      this.lane.add({
        ...outgoing,
        caller,
        weight: NOTICE_WEIGHT + weightOf(sizeOf(outgoing.entry)),
        tries: 0,
      });
    });
  }

  private async send(
    all: OutgoingNotice[],
    scope: Pick<AppendScope, 'deadline' | 'session'>,
  ): Promise<Answer[]> {
    const { storage, clock } = this.requests;
    const answers = new Map<OutgoingNotice, Answer>();
    const additions = new Map<string, EntriesToAdd>();
    for (const [id, forMessage] of groupBy(all, ({ to }) => to)) {
      additions.set(id, (record) => {
        const ids = new Set(record && entriesOf(record, 'notice').map((notice) => notice.id));
        let size = record ? sizeOf(record.payload) + bytesBesidePayload(record) : 0;
        return forMessage.flatMap((outgoing) => {
          const { entry, sentToVersion } = outgoing;
          // An earlier try sent this notice to a version that is no longer stored. That write may
          // have applied, and the message may then have received the notice and ended. So answer
          // `true` and write nothing: a new message with the same id must not get the notice too.
          if (sentToVersion !== undefined && sentToVersion !== record?.version) {
            answers.set(outgoing, true);
            return [];
          }
          const isNew = record !== null && !ids.has(entry.id);
          const refusal = isNew && this.whyRefused(record, ids.size, size + sizeOf(entry));
          answers.set(outgoing, refusal ? new PitstopValidationError(refusal) : record !== null);
          if (!isNew || refusal) return [];
          outgoing.sentToVersion = record.version;
          ids.add(entry.id);
          size += sizeOf(entry);
          return entry;
        });
      });
    }
    await appendAndWake(additions, {
      storage,
      now: clock.now(),
      wake: (wakeUp) => this.engine.wake(wakeUp),
      ...scope,
    });
    return all.map((outgoing) => answers.get(outgoing)!);
  }

  private whyRefused({ id, schedule, key }: MessageRecord, notices: number, size: number) {
    if (schedule || key !== undefined) {
      return `Message ${show(id)} ${schedule ? 'is a schedule' : 'has a key'}, so it has no steps and takes no notice.`;
    }
    if (notices >= MAX_NOTICES) {
      return `Message ${show(id)} has had 1,000 notices, which is the most that one takes.`;
    }
    return size > this.maxSize
      ? tooLargeMessage(`A notice to ${show(id)}`, this.maxSize)
      : undefined;
  }
}
