import type { Deadline } from '../../core/deadline.js';
import { ON_DEAD_PREFIX, originalIdOf } from '../../core/message/derived-id.js';
import { toValue } from '../../core/message/payload.js';
import { show } from '../../core/message/show.js';
import { isPlainObject } from '../../core/message/values.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { termsOf } from '../../core/terms/terms.js';
import { digestOf } from '../../core/unique.js';
import type { Warn } from '../../core/warnings.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Engine } from '../../engine/engine.js';
import type { CommitHook, Ending, Scope } from '../../engine/pipeline.js';
import { progressOf } from '../../engine/settle/settlement.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import { Format } from '../../storage/formats.js';
import { rootIdOf, tagsInheritedFrom } from '../../storage/lineage.js';
import { ownRecord } from '../../storage/own-record.js';
import { mapInParallel } from '../../storage/parallel.js';
import type { MessageRecord, Progress } from '../../storage/record.js';
import { traceWithTags } from '../../storage/trace.js';
import { putDerived } from '../put-derived.js';

/** The message that `onDead` stores for each death. `T` is the payload of the dead message. */
export interface DeadMessage<T = Record<string, unknown>> {
  /** The id under which the dead message is stored, which `get` and `retryDead` take. */
  id: string;
  /** For a dead occurrence, the id of its schedule. */
  scheduleId?: string;
  /** For a subscriber's copy, the id of the original. */
  originalId?: string;
  topic: string;
  message: T;
  attempts: number;
  error: { message: string; stack?: string };
}

/** An `onDead` message falls due after this delay, in case its process crashes before `makeDue`. */
const FALLBACK_DELAY = 10_000;
/** A boot refuses a cycle of `onDead`, but cannot see one that runs through several services. */
const MAX_CHAIN = 10;

/**
 * Implements `onDead`. It stores the message before the death is written, so that a crash can
 * repeat it but never lose it. That message is made due only afterwards, because its handler may
 * well call `retryDead` or `get`, and must then find the failed message dead.
 */
export class OnDead implements CommitHook {
  /** The records that have been stored for each death. */
  private readonly stored = new WeakMap<Delivery, MessageRecord[]>();

  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
    private readonly engine: Engine,
    private readonly warn: Warn,
  ) {}

  before(endings: readonly Ending[], { deadline }: Scope): Promise<void> | undefined {
    const deaths = endings.filter((each) => deathOf(each) && !this.stored.has(each.delivery));
    return deaths.length > 0 ? this.store(deaths, deadline) : undefined;
  }

  after({ delivery }: Ending): Promise<void> | undefined {
    const records = this.stored.get(delivery);
    return records && this.makeDue(records);
  }

  private async store(deaths: Ending[], deadline: Deadline | undefined): Promise<void> {
    const { storage, clock } = this.requests;
    await this.callLimiter.extend('`onDead`');
    const plans = await mapInParallel(deaths, async (ending) => {
      const { delivery } = ending;
      // The handler may have changed the payload that it was given, so it is read again. A message
      // that has been replaced or removed meanwhile does not die.
      const source = await storage.get(delivery.id, deadline);
      const dies = source?.token === delivery.token && source.version === delivery.version;
      return { delivery, records: dies ? this.toRecords(source, ending) : [] };
    });
    const all = plans.flatMap(({ records }) => records);
    await putDerived(storage, all, clock.now(), { deadline });
    for (const { delivery, records } of plans) this.stored.set(delivery, records);
  }

  private toRecords(source: MessageRecord, ending: Ending): MessageRecord[] {
    const deaths = (termsOf(source).deaths ?? 0) + 1;
    if (deaths > MAX_CHAIN) {
      this.warn(
        `A dead message of topic ${show(source.topic)} gets no \`onDead\` message, as ${MAX_CHAIN} ` +
          'deaths have led to it. The `onDead` options of your services probably form a cycle.',
      );
      return [];
    }
    const payload = toPayload(source, ending);
    const now = this.requests.clock.now();
    return ending.delivery.pipeline.route.onDead.map((topic) => {
      // A lease has a token of its own, so a message that dies again gets a new `onDead` message.
      const version = digestOf(`${source.token} ${source.version} ${source.id} ${topic}`);
      const id = ON_DEAD_PREFIX + version;
      const times = { dueAt: now, visibleAt: now + FALLBACK_DELAY };
      return {
        ...ownRecord({ id, format: Format.extended, topic, payload, ...times }),
        version,
        trace: traceWithTags(source, tagsInheritedFrom(source)),
        terms: { rootId: rootIdOf(source), deaths },
      };
    });
  }

  private async makeDue(records: MessageRecord[]): Promise<void> {
    const { requests } = this;
    for (const record of records) {
      const visibleAt = record.dueAt;
      try {
        await requests.send((storage, deadline) =>
          storage.move(record, { ...progressOf(record), visibleAt }, deadline),
        );
        this.engine.wake({ topic: record.topic, visibleAt });
      } catch (error) {
        requests.storageHealth.emitError('make an `onDead` message due', error);
      }
    }
  }
}

/** Returns the progress of the dead message that an ending writes, if it writes one. */
function deathOf({ settlement: { progress, deadOccurrence } }: Ending): Progress | undefined {
  return deadOccurrence ?? (progress && progress.visibleAt >= NEVER ? progress : undefined);
}

function toPayload(source: MessageRecord, ending: Ending) {
  const { id, scheduleId } = ending.settlement.deadOccurrence ?? source;
  const { attempts, lastError } = deathOf(ending)!;
  const { topic, payload } = source;
  const originalId = originalIdOf(id);
  const ids = { id, ...(scheduleId && { scheduleId }), ...(originalId && { originalId }) };
  const error = { message: lastError!.message, stack: lastError!.stack };
  const fields = { ...ids, topic, attempts, error };
  // The source's payload is in the stored form already. A damaged one may be anything.
  const stored = toValue(fields, Infinity, 'death').value as object;
  return { ...stored, message: isPlainObject(payload) ? payload : {} };
}
