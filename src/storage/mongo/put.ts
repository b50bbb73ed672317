import type { mongo } from 'mongoose';
import { isUnfinished, UnfinishedBatch } from '../../core/unfinished-batch.js';
import { FORMAT } from '../formats.js';
import { CONFLICT, keptChanging, retryOnConflict } from '../retry-on-conflict.js';
import { planPut, sharesKey } from '../rules.js';
import type { Put, PutPlan, PutResult } from '../storage.js';
import { assign, toDocument, toNumber, toRecord } from './document.js';
import { isDuplicateId, isOutOfTime, listsFailures } from './errors.js';
import { catchUp, hasLockTimeout, writeWithLockTimeout } from './locks.js';
import type { MessageDocument, MessageWrite } from './message.schema.js';
import { Messages } from './messages.js';
import { replacing, replacingAll } from './replace.js';
import { sameTies } from './ties.js';
import { versionsWritten } from './written.js';

/** A cluster cannot tell how far a write got, so one that is only slow must not be cut short. */
const ROUTED_LOCK_WAIT = 3_000;

interface Step {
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
  // No transaction can have locked an id that was just made.
  if (!hasLockTimeout(messages) || puts.every((put) => put.fresh))
    return new Putting(messages, puts).run(now);
  // A session keeps the server's time of each answer, from which a write can be traced.
  return connection.client.withSession({ causalConsistency: true }, (session) =>
    new Putting(new Messages(connection, deadline, session), puts).run(now),
  );
}

/**
 * Reads what is stored, plans, and writes on condition that the plan still holds. A put that lost
 * a race is planned again.
 */
class Putting {
  private readonly results = new Map<Put, PutResult>();
  private readonly tried = new Map<Put, PutPlan>();

  constructor(
    private readonly messages: Messages,
    private readonly puts: readonly Put[],
  ) {}

  async run(now: number): Promise<PutResult[]> {
    try {
      return await this.putAll(now);
    } catch (error) {
      if (this.messages.deadline?.lockWait === undefined || isUnfinished(error)) throw error;
      // A refusal is listed with its record, so this error leaves open what was written.
      throw new UnfinishedBatch('outage', this.known, error);
    }
  }

  private get known(): (PutResult | undefined)[] {
    return this.puts.map((put) => this.results.get(put));
  }

  private async putAll(now: number): Promise<PutResult[]> {
    const { puts, results } = this;
    let open = puts;
    const attempt = async (isFirstTry: boolean) => {
      const stored = await this.read(isFirstTry ? open.filter((put) => !put.fresh) : open);
      const steps = open.flatMap((put) => this.plan(put, stored.get(put.record.id), now) ?? []);
      if (sharesKey(open)) {
        await this.write(steps, true);
      } else {
        // Each kind is a command of its own in any case, and so one's trouble is not the other's.
        await this.write(steps.filter(({ plan }) => plan.action === 'insert'));
        const changes = steps.filter(({ plan }) => plan.action !== 'insert');
        await this.write(isFirstTry ? await this.replaceTogether(changes, now) : changes);
      }
      open = open.filter((put) => !results.has(put));
      return open.length > 0 ? CONFLICT : undefined;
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

  private plan(put: Put, existing: MessageDocument | undefined, now: number): Step | undefined {
    // The driver repeats a write whose answer was lost, which then finds its own record.
    const earlier = existing?.version === put.record.version ? this.tried.get(put) : undefined;
    const plan = earlier ?? planPut(put, existing && toRecord(existing), now);
    if (earlier || plan.action === 'refuse') return void this.results.set(put, plan);
    return { put, plan, existing };
  }

  /**
   * Replaces plain one-offs in one statement, and gives the other steps. It does not tell which it
   * missed, so it takes only what cannot be delivered before the next round has read it again.
   */
  private async replaceTogether(steps: Step[], now: number): Promise<Step[]> {
    const { messages } = this;
    const { connection, deadline, session } = messages;
    if (!deadline || connection.routed || session?.inTransaction()) return steps;
    const after = now + deadline.serverTime();
    const joins = (step: Step) => isPlainReplace(step) && step.put.record.visibleAt > after;
    const joined = steps.filter(joins);
    if (joined.length < 2) return steps;

    const seen = joined.map(({ existing }) => ({ id: existing!._id, version: existing!.version }));
    const write = replacingAll(
      joined.map(({ put }) => put),
      seen,
    );
    const since = session?.operationTime;
    const result = await writeWithLockTimeout(messages, [write], joined.length).catch((error) =>
      // The driver does not repeat such a statement, and what it wrote may lack a majority.
      session && isOutOfTime(error) ? this.salvage(joined, since) : catchUp(messages),
    );
    const known = result?.matchedCount === joined.length ? this.results : this.tried;
    for (const { put, plan } of joined) (known as Map<Put, PutPlan>).set(put, plan);
    return steps.filter((step) => !joins(step));
  }

  /** Leaves with no result each put that must be planned again. */
  private async write(planned: Step[], ordered = false): Promise<void> {
    if (planned.length === 0) return;
    const { messages, results } = this;
    const inTransaction = messages.session?.inTransaction();
    const since = messages.session?.operationTime;
    const writes = planned.map(writeFor);
    const firstTry = planned.every(({ put }) => !put.repeated);
    const lockWait =
      messages.connection.routed && firstTry && hasLockTimeout(messages)
        ? ROUTED_LOCK_WAIT
        : undefined;
    const result = await (
      messages.session
        ? writeWithLockTimeout(messages, writes, writes.length, { ordered, lockWait })
        : messages.write(writes, { ordered })
    ).catch((error) => {
      if (!inTransaction && listsFailures(error)) return error.result;
      if (!messages.session || !hasLockTimeout(messages) || !isOutOfTime(error)) throw error;
      return this.salvage(planned, since);
    });

    const errors = result.getWriteErrors();
    const steps = ordered && errors[0] ? planned.slice(0, errors[0].index + 1) : planned;
    const written = result.insertedCount + result.upsertedCount + result.matchedCount;
    for (const { put, plan } of steps) {
      // These raise nothing if their record has changed, so each of them is looked at again.
      const unsure = leavesVersion(plan) || (plan.action === 'replace' && !isUpsert(put));
      if (written + errors.length === steps.length || !unsure) results.set(put, plan);
      else if (!leavesVersion(plan)) this.tried.set(put, plan);
    }
    for (const index of Object.keys(result.upsertedIds)) {
      // An upsert that inserts has found its record gone, and whoever deleted that tells its ties.
      const { put, plan } = steps[Number(index)]!;
      if (plan.action === 'replace') results.set(put, { action: 'replace', dueAt: plan.dueAt });
    }
    for (const error of errors) {
      const { put, plan } = steps[error.index]!;
      this.tried.set(put, plan);
      if (isDuplicateId(error)) results.delete(put);
      else results.set(put, { action: 'fail', error: new Error(error.errmsg) });
    }
    if (inTransaction)
      await lock(
        messages,
        steps.filter(({ plan }) => leavesVersion(plan)),
      );
  }

  /** After a write that ran out of time, tells the lane which puts need not be sent again. */
  private async salvage(steps: Step[], since: mongo.Timestamp | undefined): Promise<never> {
    const { messages, results } = this;
    await catchUp(
      messages,
      steps.map(({ put }) => put.record.id),
    );
    const versions = steps.map(({ put }) => put.record.version);
    const written = await versionsWritten(messages, versions, since);
    for (const { put, plan } of steps) if (written.has(put.record.version)) results.set(put, plan);
    throw new UnfinishedBatch('locked', this.known);
  }
}

function isPlainReplace({ put, plan, existing }: Step): boolean {
  const isPlain = toNumber(existing?.format) === FORMAT && put.record.format === FORMAT;
  return (
    isPlain && plan.action === 'replace' && isUpsert(put) && !put.record.schedule && !put.repeated
  );
}

function leavesVersion({ action }: PutPlan): boolean {
  return action === 'keep' || action === 'refresh';
}

function writeFor({ put, plan, existing }: Step): MessageWrite {
  const document = toDocument(put.record);
  if (!existing) return { insertOne: { document } };

  const { _id, format, topic, version } = existing;
  if (plan.action !== 'replace') {
    // A keep changes nothing, but as a write it waits until what it saw cannot be rolled back.
    const { message, retry } = document;
    const update = plan.action === 'keep' ? { $set: { topic } } : assign({ message, retry });
    return { updateOne: { filter: { _id, version }, update } };
  }

  const update = replacing(document);
  // Where an edit begins rests on the occurrence that was next, and on there being one.
  const dueAt = { $eq: existing.dueAt ?? null };
  if (put.edit) {
    const filter = { ...sameTies(existing), _id, version, format, dueAt };
    return { updateOne: { filter, update } };
  }

  // Only a plain one-off replaces whatever version it meets. If the filter fails, the upsert
  // raises a duplicate key, which tells this write from the others in its batch.
  const plain = put.ifExists === 'replace' && !put.record.schedule;
  const filter = { _id, format, ...(plain ? { topic } : { version }) };
  // A plain record that is given terms or ties is given another format too.
  if (toNumber(format) !== FORMAT) Object.assign(filter, sameTies(existing));
  if (put.asked) Object.assign(filter, { attempts: { $eq: existing.attempts ?? null } });
  return { updateOne: { filter, update, upsert: isUpsert(put) } };
}

/** One that goes on from the record that it was shown must not be written once that is gone. */
function isUpsert({ edit, asked }: Put): boolean {
  return !edit && !asked;
}

/**
 * Locks the records that a transaction keeps, so that they cannot run before its work is committed.
 * Only a write that changes something takes the lock, so this makes a change and undoes it. As the
 * change is to `visibleAt`, the commit also wakes the workers.
 */
async function lock(messages: Messages, steps: Step[]): Promise<void> {
  if (steps.length === 0) return;
  const _id = { $in: steps.map(({ put }) => put.record.id) };
  const shift = (ms: number): MessageWrite => ({
    updateMany: {
      filter: { _id },
      update: [{ $set: { visibleAt: { $add: ['$visibleAt', ms] } } }],
    },
  });
  await messages.write([shift(1), shift(-1)]);
}
