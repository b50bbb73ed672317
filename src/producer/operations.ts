import { PitstopValidationError } from '../core/errors.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional, parseChoice, passes } from '../core/input/values.js';
import { parseId } from '../core/message/id.js';
import { parseTopic } from '../core/message/topic.js';
import { checkSchedule } from '../core/schedule/check.js';
import { type Place, withAddition, withMove } from '../core/schedule/edit.js';
import { parseInstant } from '../core/schedule/instant.js';
import { isTime } from '../core/schedule/schedule.js';
import type { Engine } from '../engine/engine.js';
import { progressOf } from '../engine/settle/settlement.js';
import type { Gate } from '../requests/gate.js';
import { type MessageRecord, stateOf } from '../storage/record.js';
import { keptChanging, MAX_ROUNDS } from '../storage/rounds.js';
import type { MovedProgress } from '../storage/storage.js';
import { FILTER_KEYS, parseFilter, refuseBlanks } from './filter.js';
import { readRecord } from './queries.js';
import type { DeadFilter, MessageFilter } from './types.js';

/** What operators do to stored messages. */
export class Operations {
  constructor(
    private readonly gate: Gate,
    private readonly engine: Engine,
  ) {}

  async runNow(id: unknown): Promise<boolean> {
    return this.move(parseId(id), (record, now) => {
      if (record.visibleAt <= now) return progressOf(record);
      const place = placeOf(record, now);
      if (!place) return movedTo(record, now, now);
      // One that is snoozed stays the occurrence that it is, and so passes over no other.
      if (record.dueAt <= now) return { ...progressOf(record), visibleAt: now };
      return { ...movedTo(record, now, now), schedule: withAddition(place) };
    });
  }

  async reschedule(id: unknown, when: unknown): Promise<boolean> {
    const time = Math.max(0, parseInstant(when, 'when'));
    return this.move(parseId(id), (record, now) => movedTo(record, time, now));
  }

  async retryDead(given: DeadFilter): Promise<number> {
    checkKeys(given, [...FILTER_KEYS, 'id'], 'retryDead option');
    refuseBlanks(given);
    optional(given.state, (state) => parseChoice(state, 'state', ['dead']));
    const { topic, idPrefix } = parseFilter(given);
    if (given.id !== undefined) {
      const moved = await this.move(parseId(given.id), (record, now) => {
        const matches =
          record.topic === (topic ?? record.topic) && record.id.startsWith(idPrefix ?? '');
        return matches && stateOf(record, now) === 'dead' ? movedTo(record, now, now) : undefined;
      });
      return Number(moved);
    }
    const count = await this.gate.use('bulk', 'retry dead messages', (storage, now, deadline) =>
      storage.revive({ topic, idPrefix }, now, deadline),
    );
    this.engine.wake({ topic });
    return count;
  }

  async removeMany(given: MessageFilter): Promise<number> {
    checkKeys(given, FILTER_KEYS, 'removeMany option');
    refuseBlanks(given);
    if (Object.keys(given).length === 0) {
      throw new PitstopValidationError('removeMany needs a `topic`, a `state` or an `idPrefix`.');
    }
    const filter = parseFilter(given);
    const count = await this.gate.use('bulk', 'remove messages', (storage, now, deadline) =>
      storage.removeMany(filter, now, deadline),
    );
    this.engine.withdraw();
    return count;
  }

  async setPaused(given: unknown, paused: boolean): Promise<void> {
    const topic = parseTopic(given);
    await this.gate.use(
      'change',
      paused ? 'pause the topic' : 'resume the topic',
      (storage, _, deadline) => storage.setPaused(topic, paused, deadline),
    );
    if (paused) this.engine.withdraw(topic);
    else this.engine.wake({ topic });
  }

  /** Reads and writes again until no delivery or store comes in between. */
  private move(
    id: string,
    decide: (record: MessageRecord, now: number) => MovedProgress | undefined,
  ): Promise<boolean> {
    return this.gate.use('change', 'move the message', async (storage, now, deadline) => {
      for (let round = 0; round < MAX_ROUNDS; round++) {
        const record = await readRecord(storage, id, deadline);
        const progress = record && stateOf(record, now) !== 'running' && decide(record, now);
        if (!progress) return false;
        if (!(await storage.move(record, progress, deadline))) continue;
        this.engine.wake({ topic: record.topic, visibleAt: progress.visibleAt });
        return true;
      }
      throw keptChanging(id);
    });
  }
}

/** What has been tried keeps its `dueAt`, and so its `deliveryKey`, unless it is dead and put off. */
function movedTo(record: MessageRecord, time: number, now: number): MovedProgress {
  const dead = stateOf(record, now) === 'dead';
  const replanned = dead ? time > now : record.attempts === 0;
  const place = placeOf(record, now);
  return {
    ...progressOf(record),
    ...(place && { schedule: withMove(place, time) }),
    visibleAt: time,
    dueAt: replanned ? time : record.dueAt,
    attempts: dead ? 0 : record.attempts,
  };
}

/** Of a live schedule whose next occurrence has not been tried. */
function placeOf(record: MessageRecord, now: number): Place | undefined {
  const { schedule, dueAt, attempts } = record;
  const waits = attempts === 0 && stateOf(record, now) !== 'dead';
  return waits && schedule && isTime(dueAt) && passes(checkSchedule, schedule)
    ? { schedule, dueAt }
    : undefined;
}
