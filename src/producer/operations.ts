import { PitstopValidationError } from '../core/errors.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional, parseChoice, passes } from '../core/input/values.js';
import { parseId, parseKey } from '../core/message/id.js';
import { isTopic, parseTopic } from '../core/message/topic.js';
import { isPlainObject } from '../core/message/values.js';
import { checkSchedule } from '../core/schedule/check.js';
import { type Place, withAddition, withMove } from '../core/schedule/edit.js';
import { parseInstant } from '../core/schedule/instant.js';
import { isTime } from '../core/schedule/schedule.js';
import type { Engine } from '../engine/engine.js';
import { progressOf } from '../engine/settle/settlement.js';
import type { Gate } from '../requests/gate.js';
import { Format, formatsOf } from '../storage/formats.js';
import { keyHeldBy, type MessageRecord, Standing, stateOf } from '../storage/record.js';
import { keptChanging, MAX_ROUNDS } from '../storage/rounds.js';
import type { MovedProgress } from '../storage/storage.js';
import { FILTER_KEYS, needsOf, parseFilter, refuseBlanks } from './filter.js';
import type { Lines } from './lines.js';
import { readRecord } from './queries.js';
import type { DeadFilter, KeyTarget, MessageFilter } from './types.js';

/** What operators do to stored messages. */
export class Operations {
  constructor(
    private readonly gate: Gate,
    private readonly engine: Engine,
    private readonly lines: Lines,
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
    const { topic, idPrefix, key, priority } = parseFilter(given);
    const filter = { topic, idPrefix, key, priority };
    await this.gate.extend(needsOf(filter));
    if (given.id !== undefined) {
      const moved = await this.move(parseId(given.id), (record, now) => {
        const matches =
          record.topic === (topic ?? record.topic) &&
          record.id.startsWith(idPrefix ?? '') &&
          record.key === (key ?? record.key) &&
          formatsOf(filter).includes(record.format);
        return matches && stateOf(record, now) === 'dead' ? movedTo(record, now, now) : undefined;
      });
      return Number(moved);
    }
    const count = await this.gate.use('bulk', 'retry dead messages', (storage, now, deadline) =>
      storage.revive(filter, now, deadline),
    );
    this.engine.wake({ topic });
    return count;
  }

  async removeMany(given: MessageFilter): Promise<number> {
    checkKeys(given, FILTER_KEYS, 'removeMany option');
    refuseBlanks(given);
    if (Object.keys(given).length === 0) {
      throw new PitstopValidationError(
        'removeMany needs a `topic`, a `state`, an `idPrefix`, a `key` or a `priority`.',
      );
    }
    const filter = parseFilter(given);
    await this.gate.extend(needsOf(filter));
    const count = await this.gate.use('bulk', 'remove messages', (storage, now, deadline) =>
      storage.removeMany(filter, now, deadline, this.lines.freed),
    );
    this.engine.withdraw();
    await this.lines.told();
    return count;
  }

  async setPaused(given: unknown, paused: boolean): Promise<void> {
    if (isPlainObject(given) && !isTopic(given)) return this.setKeyPaused(given, paused);
    const topic = parseTopic(given);
    await this.gate.use(
      'change',
      paused ? 'pause the topic' : 'resume the topic',
      (storage, _, deadline) => storage.setPaused(topic, paused, deadline),
    );
    if (paused) this.engine.withdraw(topic);
    else this.engine.wake({ topic });
  }

  private async setKeyPaused(given: Partial<KeyTarget>, paused: boolean): Promise<void> {
    checkKeys(given, ['topic', 'key'], `${paused ? 'pause' : 'resume'} option`);
    const line = { topic: parseTopic(given.topic), key: parseKey(given.key) };
    await this.gate.extend('`key`');
    await this.lines.setPaused(line, paused);
    if (paused) this.engine.withdraw(line.topic);
  }

  /** A message that has started keeps its place while it is to be tried again. */
  private async inLine(
    record: MessageRecord,
    progress: MovedProgress,
    now: number,
  ): Promise<MovedProgress> {
    const keepsPlace =
      progress.visibleAt <= now
        ? record.standing !== Standing.waiting || record.visibleAt <= now
        : record.standing === Standing.started && progress.attempts > 0;
    if (keepsPlace) return { ...progress, format: Format.arrived };
    const moved = { ...record, dueAt: progress.visibleAt, place: undefined };
    const place = await this.lines.placing([moved], async () => moved.place);
    return { ...progress, format: Format.arrived, standing: Standing.waiting, place };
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
        const placed =
          record.key === undefined ? progress : await this.inLine(record, progress, now);
        if (!(await storage.move(record, placed, deadline))) continue;
        const [{ topic }, key] = [record, keyHeldBy(record)];
        if (key !== undefined && placed.place) this.lines.freed({ topic, key });
        this.engine.wake({ topic, visibleAt: progress.visibleAt });
        await this.lines.told();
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
