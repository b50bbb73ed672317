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
import { bytesBeside, MAX_NOTICES, noRoom } from './size-limits.js';
import { appendAndWake, type EntriesToAdd, type AppendScope } from './append-and-wake.js';

/** Each message is read before it is written, so a batch is kept to a hundred. */
const WEIGHT = 10;

export interface NotifyOptions extends SessionOptions {
  /** A later notice to this message with the same id is ignored. Default: none. */
  id?: MessageId;
}

interface Sending {
  to: string;
  entry: NoticeEntry;
  /** The version that a write of it was sent to. */
  sentTo?: string;
}

/** Whether the message is stored, or why it takes no notice. */
type Answer = boolean | PitstopValidationError;

interface Job extends Sending, LaneItem {
  caller: Caller<Answer>;
}

/** For `notify`. */
export class Notices {
  private readonly callers: Callers;
  private readonly lane: Lane<Job, Answer>;

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly requests: Requests,
    private readonly producer: Producer,
    private readonly engine: Engine,
    private readonly maxSize: number,
  ) {
    const callers = (this.callers = new Callers(requests));
    this.lane = new Lane<Job, Answer>(requests, {
      action: 'send a notice',
      inOrder: true,
      send: (_, jobs, deadline) => this.send(jobs, { deadline }),
      probe: (storage, deadline) => storage.remove([NO_LEASE.id], undefined, deadline),
      keeps: ({ caller }) => caller.waits,
      troubled: (error) => (callers.cause = error),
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
      // One of its own lets a write be repeated.
      id: options.id === undefined ? unique() : parseId(options.id),
      at: 0,
      ...toValue(value, this.maxSize, 'value'),
    };
    const sending = { to: parseId(to), entry };
    entry.at = await this.callLimiter.enter();
    await this.callLimiter.extend('`notify`');
    const session = this.producer.sessionOf(options);
    const answer = session
      ? (await queueInSession(session, () => this.send([sending], { session })))[0]!
      : await this.enqueue(sending);
    if (typeof answer === 'boolean') return answer;
    throw answer;
  }

  private enqueue(sending: Sending): Promise<Answer> {
    return new Promise((resolve, reject) => {
      const caller = this.callers.add(resolve, (error) =>
        reject(storageError(error, 'send the notice')),
      );
      this.lane.add({
        ...sending,
        caller,
        weight: WEIGHT + weightOf(sizeOf(sending.entry)),
        tries: 0,
      });
    });
  }

  private async send(
    all: Sending[],
    scope: Pick<AppendScope, 'deadline' | 'session'>,
  ): Promise<Answer[]> {
    const { storage, clock } = this.requests;
    const answers = new Map<Sending, Answer>();
    const news = new Map<string, EntriesToAdd>();
    for (const [id, own] of groupBy(all, ({ to }) => to)) {
      news.set(id, (record) => {
        const ids = new Set(record && entriesOf(record, 'notice').map((notice) => notice.id));
        let size = record ? sizeOf(record.payload) + bytesBeside(record) : 0;
        return own.flatMap((sending) => {
          const { entry, sentTo } = sending;
          // That version may have taken the notice and ended, so its successor must not get it too.
          if (sentTo !== undefined && sentTo !== record?.version) {
            answers.set(sending, true);
            return [];
          }
          const isNew = record !== null && !ids.has(entry.id);
          const objection = isNew && this.objectionTo(record, ids.size, size + sizeOf(entry));
          answers.set(sending, objection ? new PitstopValidationError(objection) : record !== null);
          if (!isNew || objection) return [];
          sending.sentTo = record.version;
          ids.add(entry.id);
          size += sizeOf(entry);
          return entry;
        });
      });
    }
    await appendAndWake(news, {
      storage,
      now: clock.now(),
      wake: (wakeUp) => this.engine.wake(wakeUp),
      ...scope,
    });
    return all.map((sending) => answers.get(sending)!);
  }

  private objectionTo({ id, schedule, key }: MessageRecord, notices: number, size: number) {
    if (schedule || key !== undefined) {
      return `Message ${show(id)} ${schedule ? 'is a schedule' : 'has a key'}, so it has no steps and takes no notice.`;
    }
    if (notices >= MAX_NOTICES)
      return `Message ${show(id)} has had 1,000 notices, which is the most that one takes.`;
    return size > this.maxSize ? noRoom(`A notice to ${show(id)}`, this.maxSize) : undefined;
  }
}
