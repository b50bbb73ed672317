import type { mongo } from 'mongoose';
import { isUnfinished, UnfinishedBatch } from '../../core/unfinished-batch.js';
import { FORMAT } from '../formats.js';
import { CONFLICT, keptChanging, retryOnConflict } from '../retry-on-conflict.js';
import { planPut, sharesKey } from '../rules.js';
import type { Put, PutPlan, PutResult } from '../storage.js';
import { traceAfterRefresh } from '../trace.js';
import { setOrUnset, tagsField, toDocument, toNumber, toRecord } from './document.js';
import { isDuplicateId, isOutOfTime, hasOnlyWriteErrors } from './errors.js';
import { waitForMajority, hasLockTimeout, writeWithLockTimeout } from './locks.js';
import type { MessageDocument, MessageWrite } from './message.schema.js';
import { Messages } from './messages.js';
import { replaceUpdate, replaceManyWrite } from './replace.js';
import { sameTies } from './ties.js';
import { versionsWritten } from './versions-written.js';

/**
 * The `lockWait` of a first try on a sharded cluster. There `versionsWritten` cannot find out how
 * far a write got, so a write that is merely slow must not time out.
 */
const SHARDED_LOCK_WAIT = 3_000;

/** A put, its plan, and the stored document on which that plan is based. */
interface PlannedPut {
  put: Put;
  plan: PutPlan;
  existing: MessageDocument | undefined;
}

export async function putRecords(
  messages: Messages,
  puts: readonly Put[],
  now: number,
): Promise<PutResult[]> {
  const { connection, deadline } = messages;
  // A `fresh` id was only just generated, so no transaction can have locked it.
  if (!hasLockTimeout(messages) || puts.every((put) => put.fresh)) {
    return new PutBatch(messages, puts).run(now);
  }
  // A session records the server's time of each response. If a write times out, `versionsWritten`
  // reads the oplog from that time on to see how far the write got.
  return connection.client.withSession({ causalConsistency: true }, (session) =>
    new PutBatch(new Messages(connection, deadline, session), puts).run(now),
  );
}

/**
 * Writes one batch of puts. It reads the stored documents, plans each put, and writes on condition
 * that the plan is still valid. A put that loses a race is read and planned again.
 */
class PutBatch {
  private readonly results = new Map<Put, PutResult>();
  /** The plans that were sent, and of which it is not known whether they were applied. */
  private readonly unconfirmed = new Map<Put, PutPlan>();

  constructor(
    private readonly messages: Messages,
    private readonly puts: readonly Put[],
  ) {}

  async run(now: number): Promise<PutResult[]> {
    try {
      return await this.putAll(now);
    } catch (error) {
      if (this.messages.deadline?.lockWait === undefined || isUnfinished(error)) throw error;
      // The refusal of a record becomes the result of its put, and is not thrown. So after this
      // error it is unknown which of the remaining puts were written.
      throw new UnfinishedBatch('outage', this.resultsSoFar, error);
    }
  }

  private get resultsSoFar(): (PutResult | undefined)[] {
    return this.puts.map((put) => this.results.get(put));
  }

  private async putAll(now: number): Promise<PutResult[]> {
    const { puts, results } = this;
    let pending = puts;
    const attempt = async (isFirstTry: boolean) => {
      const stored = await this.read(isFirstTry ? pending.filter((put) => !put.fresh) : pending);
      const planned = pending.flatMap(
        (put) => this.plan(put, stored.get(put.record.id), now) ?? [],
      );
      if (sharesKey(pending)) {
        // Messages with the same key must become visible in order, so the write is `ordered`.
        await this.write(planned, true);
      } else {
        // The driver sends inserts and updates as separate commands anyway. Writing them apart
        // keeps the failure of one command from affecting the puts of the other.
        await this.write(planned.filter(({ plan }) => plan.action === 'insert'));
        const changes = planned.filter(({ plan }) => plan.action !== 'insert');
        await this.write(isFirstTry ? await this.replaceTogether(changes, now) : changes);
      }
      pending = pending.filter((put) => !results.has(put));
      return pending.length > 0 ? CONFLICT : undefined;
    };
    // A put whose conflicts never end fails alone, so that the others keep their results.
    await retryOnConflict(attempt, () => undefined);
    return puts.map(
      (put) => results.get(put) ?? { action: 'fail', error: keptChanging(put.record.id) },
    );
  }

  private async read(puts: readonly Put[]): Promise<Map<string, MessageDocument>> {
    if (puts.length === 0) return new Map();
    const filter = { _id: { $in: puts.map((put) => put.record.id) } };
    const options = {
      projection: { message: 0, lastError: 0, journal: 0, report: 0 },
      batchSize: puts.length + 1,
    };
    const found = await this.messages.find(filter, options);
    return new Map(found.map((document) => [document._id, document]));
  }

  /** Returns the write that a put needs, or stores its result if it needs none. */
  private plan(
    put: Put,
    existing: MessageDocument | undefined,
    now: number,
  ): PlannedPut | undefined {
    // The driver retries a write whose response was lost, and the retry then conflicts with its own
    // record. If the stored version is this put's, the plan that was sent earlier has been applied.
    const appliedPlan =
      existing?.version === put.record.version ? this.unconfirmed.get(put) : undefined;
    const plan = appliedPlan ?? planPut(put, existing && toRecord(existing), now);
    if (appliedPlan || plan.action === 'refuse') {
      this.results.set(put, plan);
      return undefined;
    }
    return { put, plan, existing };
  }

  /**
   * Replaces plain one-off messages in a single statement, and returns the puts that it left out.
   * The statement does not say which records it missed, so the next try may have to read them all
   * again. It therefore includes only messages that cannot be delivered and deleted before then.
   */
  private async replaceTogether(planned: PlannedPut[], now: number): Promise<PlannedPut[]> {
    const { messages } = this;
    const { connection, deadline, session } = messages;
    if (!deadline || connection.sharded || session?.inTransaction()) return planned;
    const requestEnd = now + deadline.serverTime();
    const canCombine = (each: PlannedPut) =>
      isPlainReplace(each) && each.put.record.visibleAt > requestEnd;
    const combined = planned.filter(canCombine);
    if (combined.length < 2) return planned;

    const seen = combined.map(({ existing }) => ({
      id: existing!._id,
      version: existing!.version,
    }));
    const write = replaceManyWrite(
      combined.map(({ put }) => put),
      seen,
    );
    const since = session?.operationTime;
    const result = await writeWithLockTimeout(messages, [write], combined.length).catch((error) =>
      // The driver does not retry an `updateMany`. It may have been applied in part, and the next
      // try must not rely on writes that a majority does not have.
      session && isOutOfTime(error)
        ? this.throwUnfinished(combined, since)
        : waitForMajority(messages),
    );
    const replacedAll = result?.matchedCount === combined.length;
    for (const { put, plan } of combined) {
      if (replacedAll) this.results.set(put, plan);
      else this.unconfirmed.set(put, plan);
    }
    return planned.filter((each) => !canCombine(each));
  }

  /** Sends the writes and stores their results. A put that must be planned again gets no result. */
  private async write(planned: PlannedPut[], ordered = false): Promise<void> {
    if (planned.length === 0) return;
    const { messages, results } = this;
    const inTransaction = messages.session?.inTransaction();
    const since = messages.session?.operationTime;
    const writes = planned.map(writeFor);
    const firstTry = planned.every(({ put }) => !put.repeated);
    const waitsLonger = messages.connection.sharded && firstTry && hasLockTimeout(messages);
    const lockWait = waitsLonger ? SHARDED_LOCK_WAIT : undefined;
    const result = await (
      messages.session
        ? writeWithLockTimeout(messages, writes, writes.length, { ordered, lockWait })
        : messages.write(writes, { ordered })
    ).catch((error) => {
      if (!inTransaction && hasOnlyWriteErrors(error)) return error.result;
      if (!messages.session || !hasLockTimeout(messages) || !isOutOfTime(error)) throw error;
      return this.throwUnfinished(planned, since);
    });

    const errors = result.getWriteErrors();
    const attempted = ordered && errors[0] ? planned.slice(0, errors[0].index + 1) : planned;
    const written = result.insertedCount + result.upsertedCount + result.matchedCount;
    const allAccountedFor = written + errors.length === attempted.length;
    for (const { put, plan } of attempted) {
      // An update with no upsert raises no error if its record has changed: it just matches
      // nothing. So if the counts show that any write missed, each such put is read again.
      const canMissSilently = keepsVersion(plan) || (plan.action === 'replace' && !isUpsert(put));
      if (allAccountedFor || !canMissSilently) results.set(put, plan);
      else if (!keepsVersion(plan)) this.unconfirmed.set(put, plan);
    }
    for (const index of Object.keys(result.upsertedIds)) {
      // If an upsert inserted, the old record had been deleted. Whoever deleted it reports its
      // ties, so this result must not contain them.
      const { put, plan } = attempted[Number(index)]!;
      if (plan.action === 'replace') results.set(put, { action: 'replace', dueAt: plan.dueAt });
    }
    for (const error of errors) {
      const { put, plan } = attempted[error.index]!;
      this.unconfirmed.set(put, plan);
      if (isDuplicateId(error)) results.delete(put);
      else results.set(put, { action: 'fail', error: new Error(error.errmsg) });
    }
    if (inTransaction) {
      const kept = attempted.filter(({ plan }) => keepsVersion(plan));
      await lockKeptRecords(messages, kept);
    }
  }

  /**
   * Handles a write that timed out. Finds the puts that were applied nevertheless, and throws an
   * `UnfinishedBatch` with their results, so that the lane sends only the others again.
   */
  private async throwUnfinished(
    planned: PlannedPut[],
    since: mongo.Timestamp | undefined,
  ): Promise<never> {
    const { messages, results } = this;
    await waitForMajority(
      messages,
      planned.map(({ put }) => put.record.id),
    );
    const versions = planned.map(({ put }) => put.record.version);
    const written = await versionsWritten(messages, versions, since);
    for (const { put, plan } of planned) {
      if (written.has(put.record.version)) results.set(put, plan);
    }
    throw new UnfinishedBatch('locked', this.resultsSoFar);
  }
}

function isPlainReplace({ put, plan, existing }: PlannedPut): boolean {
  const isPlain = toNumber(existing?.format) === FORMAT && put.record.format === FORMAT;
  return (
    isPlain && plan.action === 'replace' && isUpsert(put) && !put.record.schedule && !put.repeated
  );
}

function keepsVersion({ action }: PutPlan): boolean {
  return action === 'keep' || action === 'refresh';
}

function writeFor({ put, plan, existing }: PlannedPut): MessageWrite {
  const document = toDocument(put.record);
  if (!existing) return { insertOne: { document } };

  const { _id, format, topic, version } = existing;
  if (plan.action !== 'replace') {
    // A `keep` changes nothing. It is still sent as a write, so that it waits until a majority has
    // the record that it saw, which then cannot be rolled back.
    const { message, retry } = document;
    const trace = traceAfterRefresh(existing, document) ?? undefined;
    const refreshed = { message, retry, trace, tags: tagsField({ trace }) };
    const update = plan.action === 'keep' ? { $set: { topic } } : setOrUnset(refreshed);
    return { updateOne: { filter: { _id, version }, update } };
  }

  const update = replaceUpdate(document);
  // The first occurrence of an edited schedule depends on the stored record and its `dueAt`. So the
  // write requires the same `dueAt`, and does not insert if the record is gone.
  const dueAt = { $eq: existing.dueAt ?? null };
  if (put.edit) {
    const filter = { ...sameTies(existing), _id, version, format, dueAt };
    return { updateOne: { filter, update } };
  }

  // Only a one-off message with `ifExists: 'replace'` overwrites any version. If the filter does
  // not match, the upsert fails with a duplicate key, and that error identifies this write in its
  // batch.
  const replacesAnyVersion = put.ifExists === 'replace' && !put.record.schedule;
  const filter = { _id, format, ...(replacesAnyVersion ? { topic } : { version }) };
  // A plain record needs no check of its ties: if it gains terms or ties, its format changes too.
  if (toNumber(format) !== FORMAT) Object.assign(filter, sameTies(existing));
  if (put.asked) Object.assign(filter, { attempts: { $eq: existing.attempts ?? null } });
  return { updateOne: { filter, update, upsert: isUpsert(put) } };
}

/**
 * Whether a put may insert its record if the one to replace is gone. It may not if it has inherited
 * anything from that record.
 */
function isUpsert({ edit, asked }: Put): boolean {
  return !edit && !asked;
}

/**
 * Locks the records that a transaction keeps or refreshes, so that they cannot run before it
 * commits. MongoDB locks a document only for a write that changes it, so this makes a change and
 * undoes it. As the change is to `visibleAt`, the commit also wakes the workers.
 */
async function lockKeptRecords(messages: Messages, planned: PlannedPut[]): Promise<void> {
  if (planned.length === 0) return;
  const _id = { $in: planned.map(({ put }) => put.record.id) };
  const shift = (ms: number): MessageWrite => ({
    updateMany: {
      filter: { _id },
      update: [{ $set: { visibleAt: { $add: ['$visibleAt', ms] } } }],
    },
  });
  await messages.write([shift(1), shift(-1)]);
}
