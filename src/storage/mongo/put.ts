import type { mongo } from 'mongoose';
import { keptChanging, MAX_ROUNDS } from '../rounds.js';
import { planPut } from '../rules.js';
import type { Put, PutPlan, PutResult } from '../storage.js';
import { assign, toDocument, toRecord } from './document.js';
import type { MessageDocument, Messages, MessageWrite } from './message.schema.js';

type Session = mongo.ClientSession | undefined;

interface Step {
  put: Put;
  plan: PutPlan;
  write: MessageWrite;
}

/**
 * Reads what is stored, plans, and writes on condition that the plan still holds. A put that lost
 * a race is planned again.
 */
export async function putRecords(
  messages: Messages,
  puts: readonly Put[],
  now: number,
  session: Session,
): Promise<PutResult[]> {
  const results = new Map<Put, PutResult>();
  let unread = puts.filter((put) => !put.fresh);
  let open = puts;
  for (let round = 0; open.length > 0 && round < MAX_ROUNDS; round++) {
    const stored = await readStored(messages, unread, session);
    const steps: Step[] = [];
    for (const put of open) {
      const existing = stored.get(put.record.id);
      // The driver repeats a write whose answer was lost, which then finds its own record.
      if (results.has(put) && existing?.version === put.record.version) continue;
      const plan = planPut(put, existing && toRecord(existing), now);
      results.set(put, plan);
      if (plan.action !== 'refuse') steps.push({ put, plan, write: writeFor(put, plan, existing) });
    }
    open = unread = await apply(messages, steps, results, session);
  }
  for (const put of open) results.set(put, { action: 'fail', error: keptChanging(put.record.id) });
  return puts.map((put) => results.get(put)!);
}

async function readStored(messages: Messages, puts: readonly Put[], session: Session) {
  const ids = puts.map((put) => put.record.id);
  const options = { session, projection: { message: 0, lastError: 0 }, batchSize: ids.length + 1 };
  const found = ids.length > 0 ? await messages.find({ _id: { $in: ids } }, options).toArray() : [];
  return new Map(found.map((document) => [document._id, document]));
}

function writeFor(put: Put, plan: PutPlan, existing: MessageDocument | undefined): MessageWrite {
  const document = toDocument(put.record);
  if (!existing) return { insertOne: { document } };

  const { _id, format, topic, version } = existing;
  if (plan.action !== 'replace') {
    // A keep changes nothing, but as a write it waits until what it saw cannot be rolled back.
    const { message, retry } = document;
    const update = plan.action === 'keep' ? { $set: { topic } } : assign({ message, retry });
    return { updateOne: { filter: { _id, version }, update } };
  }

  // Only a plain one-off replaces whatever version it meets. If the filter fails, the upsert
  // raises a duplicate key, which tells this write from the others in its batch.
  const plain = put.ifExists === 'replace' && !put.record.schedule;
  const filter = plain ? { _id, format, topic } : { _id, version };
  const visibleAt = { $max: [document.visibleAt, '$leaseEnd'] };
  const lease = { token: '$token', leaseEnd: '$leaseEnd', visibleAt };
  const update = [{ $replaceWith: { $mergeObjects: [{ $literal: document }, lease] } }];
  return { updateOne: { filter, update, upsert: true } };
}

/** Gives the puts that must be planned again. */
async function apply(
  messages: Messages,
  steps: Step[],
  results: Map<Put, PutResult>,
  session: Session,
): Promise<Put[]> {
  if (steps.length === 0) return [];
  const writes = steps.map((step) => step.write);
  const result = await messages.bulkWrite(writes, { session, ordered: false }).catch((error) => {
    if (session?.inTransaction() || !onlySomeFailed(error)) throw error;
    return error.result;
  });

  const again: Put[] = [];
  const errors = result.getWriteErrors();
  for (const { index, code, errmsg } of errors) {
    const { put } = steps[index]!;
    if (code === 11000 && errmsg?.includes(' index: _id_ ')) again.push(put);
    else results.set(put, { action: 'fail', error: new Error(errmsg) });
  }

  // A keep or a refresh that found its record gone raises nothing, but does no harm twice.
  const written = result.insertedCount + result.upsertedCount + result.matchedCount;
  if (written + errors.length === steps.length) return again;
  const unsure = steps.filter(({ plan }) => plan.action === 'keep' || plan.action === 'refresh');
  return [...new Set([...again, ...unsure.map((step) => step.put)])];
}

/** Whether every write that the error does not list is known to be durable. */
function onlySomeFailed(error: unknown): error is mongo.MongoBulkWriteError {
  const { result, writeErrors } = error as Partial<mongo.MongoBulkWriteError>;
  const errors = [writeErrors ?? []].flat();
  return errors.length > 0 && result !== undefined && !result.getWriteConcernError();
}
