import { PitstopError, PitstopValidationError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import { checkKeys } from '../core/input/known-keys.js';
import type { MessageHeaders } from '../core/message/headers.js';
import { parseId } from '../core/message/id.js';
import { show } from '../core/message/show.js';
import type { Warn } from '../core/warnings.js';
import type { Engine } from '../engine/engine.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import type { Requests } from '../requests/requests.js';
import { isOwnId } from '../storage/own-record.js';
import { keptChanging } from '../storage/retry-on-conflict.js';
import { storageError } from '../storage/storage-error.js';
import { beganSchedule, leftOutWarning } from './backfill-warning.js';
import { tiesFreedBy, type WriteResult } from './end-schedule.js';
import { mapEntries, refuseEntry, type NameEntry } from './entries.js';
import type { Lines } from './lines.js';
import type { Removals } from './removals.js';
import { queueInSession, writeInSession } from './session-writer.js';
import { newerFormat, StoreManyError, topicConflict, undosPending } from './store-errors.js';
import {
  checkMessageKeys,
  MESSAGE_KEYS,
  toRequest,
  toWrite,
  type CallerContext,
  type StoreRequest,
  type Write,
} from './store-request.js';
import type { SessionOptions, StoreEntry, StoreOptions, StoreResult } from './types.js';
import { orderingKeysOf, AsyncValidation } from './async-validation.js';
import type { Writer } from './writer.js';

const STORE_KEYS = [...MESSAGE_KEYS, 'session'];
export const ENTRY_KEYS = ['message', ...MESSAGE_KEYS];

/**
 * Shows a feature each write before it is sent. It throws for a write that the feature knows could
 * never be delivered.
 */
export type StoreCheck = (write: Write) => void;

/**
 * Stores and removes messages, and notifies this process's engine of each change.
 *
 * A write in a `session` takes effect only when the transaction commits, so it does not wake the
 * engine. A driver's error in a session is rethrown unchanged, so that the caller can recognise it
 * and retry the transaction.
 */
export class Producer {
  /** Returns the W3C `traceparent` to store with a message. `FeatureSetup` sets it for tracing. */
  trace: () => string | null = () => null;
  /** Returns the headers to store with a message. `FeatureSetup` sets it for `context.capture`. */
  capture: () => MessageHeaders | undefined = () => undefined;
  private readonly asyncValidation: AsyncValidation;

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly requests: Requests,
    private readonly writer: Writer,
    private readonly lines: Lines,
    private readonly removals: Removals,
    private readonly engine: Engine,
    private readonly events: PitstopEvents,
    private readonly maxMessageSize: number,
    private readonly warn: Warn,
    private readonly checks: readonly StoreCheck[],
  ) {
    this.asyncValidation = new AsyncValidation(callLimiter, warn);
  }

  async store(message: unknown, options: StoreOptions): Promise<StoreResult> {
    checkMessageKeys(options, STORE_KEYS, 'store option');
    const { session } = options;
    const request = toRequest(message, options, this.maxMessageSize, this.callerContext());
    // `ensureOpen` opens the storage if necessary, and returns the database's current time.
    return this.write(
      this.plan(request, await this.callLimiter.ensureOpen()),
      this.sessionOf({ session }),
    );
  }

  /** Turns a request into a write. Throws if an option is invalid or a `StoreCheck` fails. */
  plan(request: StoreRequest, now: number): Write {
    const write = toWrite(request, now);
    for (const check of this.checks) check(write);
    return write;
  }

  /** Stores a write that has passed its synchronous checks, such as a declared schedule. */
  write(write: Write, session?: object): Promise<StoreResult> {
    const { asyncValidation } = this;
    return asyncValidation.after(orderingKeysOf(write), asyncValidation.check(write), () =>
      this.writeOne(write, session),
    );
  }

  async storeMany(entries: readonly StoreEntry[], options: SessionOptions): Promise<StoreResult[]> {
    checkKeys(options, ['session'], 'storeMany option');
    const { session } = options;
    const given: unknown = entries;
    if (!Array.isArray(given)) {
      throw new PitstopValidationError(
        `storeMany takes a list of { message, ...options }; got ${show(entries)}.`,
      );
    }
    const caller = this.callerContext();
    const requests = mapEntries(entries, nameStoreEntry, (entry) => {
      checkMessageKeys(entry, ENTRY_KEYS, 'storeMany field');
      return toRequest(entry.message, entry, this.maxMessageSize, caller);
    });
    const now = await this.callLimiter.ensureOpen();
    const writes = mapEntries(requests, nameStoreEntry, (request) => this.plan(request, now));

    return this.writeMany(writes, nameStoreEntry, this.sessionOf({ session }));
  }

  /**
   * Like `write`, for several writes. A validation error begins with `nameEntry`, and any
   * other error of a check is rethrown unchanged. Writes that fail in the storage are listed by
   * index in a `StoreManyError`, but a driver's error in a session is rethrown unchanged too.
   */
  async writeMany(writes: Write[], nameEntry: NameEntry, session?: object): Promise<StoreResult[]> {
    // Entries can get the same promise from `check`, as when several need the extension and so
    // await the one request that adds its columns and indexes to the store. A failure of that
    // promise is reported once, for the first of those entries.
    const checks = new Map<Promise<void>, Promise<void>>();
    writes.forEach((write, index) => {
      const check = this.asyncValidation.check(write);
      if (!check || checks.has(check)) return;
      const checkNamingEntry = check.catch((error) => refuseEntry(nameEntry(index), error));
      checks.set(check, checkNamingEntry);
    });
    const written = await this.asyncValidation.after(
      writes.flatMap(orderingKeysOf),
      checks.size > 0 ? Promise.all(checks.values()) : undefined,
      () =>
        session
          ? this.writeInSession(writes, session)
          : Promise.all(writes.map((write) => this.writer.write(write, 'bulk'))),
    );
    const results = writes.map((write, index) => this.finishStore(write, written[index]!, session));
    if (!session) await this.runRemovalEffects(writes, written);
    if (results.every(isResult)) return results;
    throw new StoreManyError(
      results.flatMap((error, index) =>
        isResult(error) ? [] : { index, id: writes[index]!.record.id, error },
      ),
      results.map((result) => (isResult(result) ? result : null)),
    );
  }

  async remove(given: unknown, options: SessionOptions): Promise<boolean> {
    const id = parseId(given);
    checkKeys(options, ['session'], 'remove option');
    refuseOwnId(id);
    await this.callLimiter.ensureOpen();
    const session = this.sessionOf(options);
    return this.asyncValidation.after([id], undefined, () => this.removeOne(id, session));
  }

  /**
   * Returns the session that a call joins: the one given, or else the ambient one.
   * `null`, which Mongoose's `$session()` returns outside a session, joins no transaction.
   */
  sessionOf({ session }: SessionOptions): object | undefined {
    const found = session === undefined ? this.requests.storage.currentSession() : session;
    if (found === undefined || typeof found === 'object') return found ?? undefined;
    const source = session === undefined ? 'The result of `transactions.current`' : '`session`';
    throw new PitstopValidationError(
      `${source} must be a MongoDB session or a pg client, the transaction of an ORM, or a ` +
        `sqlSession(); got ${typeof found === 'function' ? 'a function' : show(found)}.`,
    );
  }

  private callerContext(): CallerContext {
    return { traceparent: this.trace(), headers: this.capture() };
  }

  private async removeOne(id: string, session: object | undefined): Promise<boolean> {
    try {
      return await this.removals.remove(id, session);
    } catch (error) {
      throw session ? error : storageError(error, 'remove the message');
    }
  }

  private writeInSession(writes: Write[], session: object): Promise<WriteResult[]> {
    return queueInSession(session, async () => {
      const written = await writeInSession(this.requests, this.lines, writes, session);
      await this.removals.runEffects(written.flatMap(tiesFreedBy), { session });
      return written;
    });
  }

  /**
   * Runs the removal effects for the records that these writes have replaced or removed. Returns
   * `undefined` if there are none, so that an ordinary store has nothing more to await.
   */
  private runRemovalEffects(writes: Write[], written: WriteResult[]): Promise<void> | undefined {
    const gone = written.flatMap(tiesFreedBy);
    const ended = writes.filter((_, index) => written[index]!.action === 'ended');
    if (gone.length + ended.length === 0) return undefined;
    return this.removals.runEffects(gone, { ids: ended.map(({ record }) => record.id) });
  }

  private async writeOne(write: Write, session: object | undefined): Promise<StoreResult> {
    const written = session
      ? (await this.writeInSession([write], session))[0]!
      : await this.writer.write(write, 'single');
    const result = this.finishStore(write, written, session);
    const effects = session ? undefined : this.runRemovalEffects([write], [written]);
    if (effects) await effects;
    if (isResult(result)) return result;
    throw result;
  }

  /**
   * Turns the storage's answer into the caller's result, or into an error, which is returned and
   * not thrown. Unless the schedule has ended, a success emits `stored`, and wakes the engine if a
   * record was written.
   */
  private finishStore(
    { record, leavesOut }: Write,
    written: WriteResult,
    session: object | undefined,
  ): StoreResult | PitstopError {
    if (leavesOut && beganSchedule(record, written)) this.warn(leftOutWarning(record));
    const { id, topic, key } = record;
    switch (written.action) {
      case 'fail':
        return storageError(written.error, 'store the message');
      case 'topicConflict':
        return topicConflict(id, written.topic, topic);
      case 'undoing':
        return undosPending(id);
      case 'newerFormat':
        return newerFormat(id, written.format);
      // The storage wants the record to begin at another time. The writers resend such a write
      // themselves, so this answer is not expected here.
      case 'beginElsewhere':
        return keptChanging(id);
      case 'ended':
        return { id, dueAt: null, kept: false };
    }

    const { action, dueAt } = written;
    if (action === 'replace') this.engine.replaced(record, session);
    // `'refresh'` means that the same schedule was stored already, or that an earlier try of this
    // write had applied. The stored times then stand, so use the storage's `dueAt`.
    const visibleAt = action === 'refresh' ? dueAt : record.visibleAt;
    if (!session && action !== 'keep') this.engine.wake({ topic, visibleAt });
    const kept = action === 'keep';
    this.events.emit('stored', () => ({
      id,
      topic,
      ...(key && { key }),
      dueAt: new Date(dueAt),
      kept,
    }));
    return { id, dueAt: new Date(dueAt), kept };
  }
}

/** Throws for the id of an internal record, which no public call may delete. */
export function refuseOwnId(id: string): void {
  if (!isOwnId(id)) return;
  throw new PitstopValidationError(
    `${show(id)} is the id of one of Pitstop's own records, and not of a message. Pitstop ` +
      'deletes such a record when it no longer has any effect.',
  );
}

function nameStoreEntry(index: number): string {
  return `Entry ${index} of storeMany`;
}

function isResult(result: StoreResult | PitstopError): result is StoreResult {
  return !(result instanceof PitstopError);
}
