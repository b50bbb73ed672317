import { PitstopValidationError } from '../core/errors.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional, parseChoice } from '../core/input/values.js';
import { parseId, parseKey } from '../core/message/id.js';
import { isTopic, parseTopic } from '../core/message/topic.js';
import { isPlainObject } from '../core/message/values.js';
import { parseInstant } from '../core/schedule/instant.js';
import { PAUSED_UNTIL } from '../core/terms/start.js';
import type { Engine } from '../engine/engine.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import type { Amendment } from '../storage/extension.js';
import { Format, formatsOf } from '../storage/formats.js';
import { keyBlockedBy, Standing, stateOf, type MessageRecord } from '../storage/record.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../storage/retry-on-conflict.js';
import type { Filter, MovedProgress } from '../storage/storage.js';
import { tagsOf } from '../storage/trace.js';
import { FILTER_KEYS, parseFilter, refuseBlanks, type PrepareFilter } from './filter.js';
import { amendmentToEndWait } from './journal.js';
import type { Lines } from './lines.js';
import {
  progressToEndBatchWait,
  isBeingPaused,
  progressToMove,
  progressToPause,
  progressToResume,
  progressToRunNow,
} from './moves.js';
import { readRecord, type MessageInspector } from './queries.js';
import type { Removals } from './removals.js';
import type { DeadFilter, IdTarget, KeyTarget, MessageFilter } from './types.js';

/**
 * Implements the calls that change stored messages: `runNow`, `reschedule`, `retryDead`,
 * `removeMany`, `pause` and `resume`.
 */
export class Operations {
  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly engine: Engine,
    private readonly lines: Lines,
    private readonly removals: Removals,
    private readonly inspector: MessageInspector,
    private readonly prepareFilter: PrepareFilter,
    /** Called when a topic is resumed, to end its topic hold as well. */
    private readonly onResume: (topic: string) => Promise<void>,
  ) {}

  async runNow(given: unknown): Promise<boolean> {
    const id = parseId(given);
    const waitsForBatch = await this.callLimiter.use(
      'read',
      'read the message',
      async (storage, now, deadline) => {
        const record = await readRecord(storage, id, deadline);
        if (!record || record.visibleAt > now) return false;
        const [wait] = await this.inspector.waitsOf(storage, [record], now, deadline);
        return wait!.waitsFor.includes('batch');
      },
    );
    return this.move(
      id,
      waitsForBatch ? progressToEndBatchWait : progressToRunNow,
      amendmentToEndWait,
    );
  }

  async reschedule(id: unknown, when: unknown): Promise<boolean> {
    const time = Math.max(0, parseInstant(when, 'when'));
    return this.move(parseId(id), (record, now) => progressToMove(record, time, now));
  }

  async retryDead(given: DeadFilter): Promise<number> {
    checkKeys(given, [...FILTER_KEYS, 'id'], 'retryDead option');
    refuseBlanks(given);
    optional(given.state, (state) => parseChoice(state, 'state', ['dead']));
    const { topic, idPrefix, key, tag, priority } = parseFilter(given);
    const filter = { topic, idPrefix, key, tag, priority };
    await this.prepareFilter(filter);
    if (given.id !== undefined) {
      const moved = await this.move(parseId(given.id), (record, now) => {
        const matches =
          record.topic === (topic ?? record.topic) &&
          record.id.startsWith(idPrefix ?? '') &&
          record.key === (key ?? record.key) &&
          (tag === undefined || tagsOf(record).includes(tag)) &&
          formatsOf(filter).includes(record.format);
        return matches && stateOf(record, now) === 'dead'
          ? progressToMove(record, now, now)
          : undefined;
      });
      return Number(moved);
    }
    return this.revive(filter);
  }

  async revive(filter: Omit<Filter, 'state'>): Promise<number> {
    const count = await this.callLimiter.use(
      'bulk',
      'retry dead messages',
      (storage, now, deadline) => storage.revive(filter, now, deadline),
    );
    this.engine.wake({ topic: filter.topic });
    return count;
  }

  async removeMany(given: MessageFilter): Promise<number> {
    checkKeys(given, FILTER_KEYS, 'removeMany option');
    refuseBlanks(given);
    if (Object.keys(given).length === 0) {
      throw new PitstopValidationError(
        'removeMany needs a `topic`, a `state`, an `idPrefix`, a `key`, a `tag` or a `priority`.',
      );
    }
    const filter = parseFilter(given);
    await this.prepareFilter(filter);
    return this.removeAll(filter);
  }

  removeAll(filter: Filter): Promise<number> {
    return this.removals.run(async (freed) => {
      const count = await this.callLimiter.use(
        'bulk',
        'remove messages',
        (storage, now, deadline) => storage.removeMany(filter, now, deadline, freed),
      );
      // `withdraw` gives back the messages that this process has claimed but not started, so that
      // it does not go on to run one that was just removed or paused.
      if (filter.state !== 'dead') this.engine.withdraw();
      return count;
    });
  }

  async setPaused(given: unknown, paused: boolean): Promise<boolean | void> {
    if (isPlainObject(given) && !isTopic(given)) {
      return 'id' in given
        ? this.setMessagePaused(given, paused)
        : this.setKeyPaused(given, paused);
    }
    const topic = parseTopic(given);
    await this.callLimiter.use(
      'change',
      paused ? 'pause the topic' : 'resume the topic',
      (storage, _, deadline) => storage.setPaused(topic, paused, deadline),
    );
    if (paused) return this.engine.withdraw(topic);
    await this.onResume(topic);
    this.engine.wake({ topic });
  }

  private async setMessagePaused(given: Partial<IdTarget>, paused: boolean): Promise<boolean> {
    const action = paused ? 'pause' : 'resume';
    checkKeys(given, ['id'], `${action} option`);
    const id = parseId(given.id);
    await this.callLimiter.extend(`\`${action}({ id })\``);
    return this.callLimiter.use(
      'change',
      `${action} the message`,
      async (storage, now, deadline) => {
        const attempt = async () => {
          const record = await readRecord(storage, id, deadline);
          if (!record) return false;
          const { topic, visibleAt, key } = record;
          const isPaused = record.terms?.paused !== undefined;
          const isAlreadyDone = paused ? isPaused : !isPaused && visibleAt !== PAUSED_UNTIL;
          if (isAlreadyDone) return true;
          const progress = (paused ? progressToPause : progressToResume)(record, now);
          const { format, terms } = progress;
          // A running handler's steps may change the format, so it is written only if it must be.
          const set = format === record.format ? { terms } : { format, terms };
          // A running handler must keep its lease, so only the format and the terms are updated.
          const written =
            stateOf(record, now) === 'running' && !isBeingPaused(record, now)
              ? await storage.mark([record], { from: visibleAt, to: visibleAt, set }, deadline)
              : await storage.move(
                  record,
                  key === undefined ? progress : { ...progress, format: Format.arrived },
                  deadline,
                );
          if (!written) return CONFLICT;
          if (paused && this.engine.findDelivery(id)) this.engine.withdraw(topic);
          if (!paused) this.engine.wake({ topic });
          return true;
        };
        return retryOnConflict<boolean>(attempt, () => throwKeptChanging(id), deadline);
      },
    );
  }

  private async setKeyPaused(given: Partial<KeyTarget>, paused: boolean): Promise<void> {
    checkKeys(given, ['topic', 'key'], `${paused ? 'pause' : 'resume'} option`);
    const line = { topic: parseTopic(given.topic), key: parseKey(given.key) };
    await this.callLimiter.extend('`key`');
    await this.lines.setPaused(line, paused);
    if (paused) this.engine.withdraw(line.topic);
  }

  /**
   * Adds the fields that a move must also write if the message has a key. The message becomes an
   * arrival again, so that its key's turn learns of the change. It gets a new `place` for its new
   * time, and the standing `waiting`, except in these cases:
   * - It is moved to now or earlier, and is `started` or `aside`, or its old `dueAt` has passed.
   * - It is moved into the future, and is `started` and has used an attempt, so it awaits a retry.
   */
  private async withLineFields(
    record: MessageRecord,
    progress: MovedProgress,
    now: number,
  ): Promise<MovedProgress> {
    // Terms such as `jitter` may put `visibleAt` after `dueAt`, but do not affect the place.
    const time = record.terms && progress.attempts === 0 ? progress.dueAt : progress.visibleAt;
    const keepsPlace =
      time <= now
        ? record.standing !== Standing.waiting || record.dueAt <= now
        : record.standing === Standing.started && progress.attempts > 0;
    if (keepsPlace) return { ...progress, format: Format.arrived };
    const moved = { ...record, dueAt: progress.terms?.paused?.visibleAt ?? time, place: undefined };
    const place = await this.lines.withPlaces([moved], async () => moved.place);
    return { ...progress, format: Format.arrived, standing: Standing.waiting, place };
  }

  /**
   * Reads a message and writes the progress that `decide` returns for it. It starts over if a
   * delivery or a store has changed the record in between. If `amendFirst` returns an amendment,
   * that is written before the move. Returns `false` if the message is missing or running, or if
   * `decide` returns `undefined`. Once the amendment has applied, it returns `true` in those cases
   * too, because the call has had its effect.
   */
  private move(
    id: string,
    decide: (record: MessageRecord, now: number) => MovedProgress | undefined,
    amendFirst?: (record: MessageRecord, now: number) => Amendment | undefined,
  ): Promise<boolean> {
    return this.callLimiter.use('change', 'move the message', async (storage, now, deadline) => {
      let isAmended = false;
      const attempt = async () => {
        const record = await readRecord(storage, id, deadline);
        const progress = record && stateOf(record, now) !== 'running' && decide(record, now);
        const amendment = progress && amendFirst?.(record, now);
        // If our amendment has applied, and the message is now running, gone or in another wait,
        // then it has woken since and needs no move. This call must not end that next wait too.
        if (isAmended && (!progress || amendment)) return true;
        if (!progress) return false;
        if (amendment) {
          const [answer] = await storage.amend([amendment], undefined, deadline);
          isAmended = answer!.status === 'applied';
          // Whether or not the amendment applied, the record must be read again.
          return CONFLICT;
        }
        const placed =
          record.key === undefined ? progress : await this.withLineFields(record, progress, now);
        if (!(await storage.move(record, placed, deadline))) return CONFLICT;
        const { topic } = record;
        const key = keyBlockedBy(record);
        this.engine.wake({ topic, visibleAt: progress.visibleAt });
        if (key !== undefined && placed.place) await this.lines.free([{ topic, key }]);
        return true;
      };
      return retryOnConflict<boolean>(attempt, () => throwKeptChanging(id), deadline);
    });
  }
}
