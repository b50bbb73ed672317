import { PitstopError } from '../../core/errors.js';
import { isDeclared } from '../../core/message/declared-id.js';
import { show } from '../../core/message/show.js';
import { NEVER } from '../../core/schedule/schedule.js';
import {
  isAsk,
  type Claimed,
  type Emit,
  type Offer,
  type Postponement,
  type Source,
  type TopicControls,
} from '../../engine/source.js';
import type { Requests } from '../../requests/requests.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { Format } from '../../storage/formats.js';
import type { MessageRecord } from '../../storage/record.js';
import type { RecordVersion } from '../../storage/storage.js';
import { SourceWrapper } from '../source-wrapper.js';

/**
 * A topic has at most two declared schedules, so its first three messages include the earliest
 * other message, if there is one.
 */
const FIRST_RECORDS = 3;

/** Throws if any topic has `cron: false`, and the backend's claims cannot skip single records. */
export function assertCanSkipSchedules(storage: StorageAdapter, topics: ReadonlySet<string>): void {
  const [first] = topics;
  if (first === undefined || storage.supports.claimsExcept) return;
  throw new PitstopError(
    'PITSTOP_SETUP',
    `\`cron: false\` on ${show(first)} needs a backend with \`claimsExcept\`, which this one lacks.`,
  );
}

/**
 * The source for a topic with `cron: false`. It leaves the topic's declared schedule to other
 * processes, and delivers all its other messages.
 */
export class SkippedScheduleSource extends SourceWrapper {
  /** The versions of the declared schedules that claims must skip, by id. */
  private readonly schedules = new Map<string, RecordVersion>();
  /**
   * Whether other records are known or likely to be due. A due schedule alone makes the topic look
   * due, so while this is false, `quota` reads the topic before it asks for a claim.
   */
  private expectsMessages = false;

  constructor(
    inner: Source,
    topic: TopicControls,
    private readonly requests: Requests,
  ) {
    super(inner, topic);
  }

  override quota(offer: Offer) {
    if (!this.expectsMessages) return { pending: this.checkForOtherRecords(offer.dueBy) };
    const answer = super.quota(offer);
    if (!isAsk(answer)) return answer;
    return { ...answer, except: [...(answer.except ?? []), ...this.schedules.values()] };
  }

  override accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    this.expectsMessages = claimed.hasMore;
    // A version of the schedule that this process has not seen yet is claimed once, and given back.
    const schedules = claimed.messages.filter(({ record }) => this.rememberIfSchedule(record));
    this.giveBack(schedules);
    const messages = claimed.messages.filter((message) => !schedules.includes(message));
    return super.accept({ ...claimed, messages }, emit);
  }

  /**
   * Sets `expectsMessages` if a record other than the schedule is due, and otherwise returns when
   * the next one will be.
   */
  private async checkForOtherRecords(dueBy: number): Promise<Postponement | void> {
    const { clock } = this.requests;
    const topic = this.topic.name;
    const times = await this.requests.send(async (storage, deadline) => {
      const first = await storage.list({ topic, limit: FIRST_RECORDS }, clock.now(), deadline);
      const range = { topic, formats: [Format.turn, Format.mark], limit: 1 };
      const internal = storage.supports.extension ? await storage.peek(range, deadline) : [];
      const others = first.filter((record) => !this.rememberIfSchedule(record));
      return [...others, ...internal].map(({ visibleAt }) => visibleAt);
    });
    const next = Math.min(...times);
    if (next > dueBy) return { retryAt: next < NEVER ? next : Infinity };
    this.expectsMessages = true;
  }

  /** Returns whether the record is a declared schedule, and if so remembers its version. */
  private rememberIfSchedule(record: MessageRecord): boolean {
    if (!isDeclared(record)) return false;
    this.schedules.set(record.id, { id: record.id, version: record.version });
    return true;
  }
}
