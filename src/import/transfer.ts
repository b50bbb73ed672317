import { PitstopValidationError } from '../core/errors.js';
import { toFailure } from '../core/failure.js';
import { isFlag, must } from '../core/input/check.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional } from '../core/input/values.js';
import type { Runtime } from '../module/runtime.js';
import type { PitstopService } from '../pitstop.service.js';
import type { Write } from '../producer/store-request.js';
import { idOf, writeOf, type Convert, type Document } from './entry.js';
import { dryRunBatch, storeBatch, type Verdict } from './verdicts.js';

/** A collection or a view, from the MongoDB driver or Mongoose. The import only reads it. */
export interface ImportSource {
  find(
    filter: Record<string, never>,
    options: object,
  ): AsyncIterable<object> | Promise<AsyncIterable<object>>;
}

export interface ImportOptions {
  /** Returns the report that a real import would, but stores nothing. Default: `false`. */
  dryRun?: boolean;
  /** Called after each batch with the number of documents processed so far. Default: none. */
  onProgress?: (count: number) => void;
}

/** The result of an import. Each source document is counted in exactly one field. */
export interface ImportReport {
  /** How many documents were stored as messages. */
  imported: number;
  /** How many documents had an id that was stored already. Those messages are left unchanged. */
  kept: number;
  /** How many documents had no run left, and so were not imported. */
  finished: number;
  /** The documents that could not be imported. `id` is the document's `_id`, as text. */
  skipped: { id: string; reason: string }[];
}

/**
 * A batch ends when it reaches either limit. The next one is read while it is being written, and at
 * most two are written at once.
 */
const BATCH = { count: 1_000, weight: 16_000 };

export const isFunction = must('a function', (value) => typeof value === 'function');

export function checkOptions(options: ImportOptions, extraKeys: string[]): void {
  checkKeys(options, [...extraKeys, 'dryRun', 'onProgress'], 'import option');
  optional(options.dryRun, (value) => isFlag(value, 'dryRun'));
  optional(options.onProgress, (value) => isFunction(value, 'onProgress'));
}

/** Reads every document of `source`, converts it, and stores the results in batches. */
export async function transfer(
  pitstop: PitstopService,
  source: ImportSource,
  convert: Convert,
  { dryRun, onProgress }: ImportOptions,
): Promise<ImportReport> {
  const runtime = (pitstop as unknown as { runtime?: Runtime } | undefined)?.runtime;
  if (!runtime || typeof source?.find !== 'function') {
    throw new PitstopValidationError(
      "An import takes the PitstopService, and then a collection such as db.collection('agendaJobs').",
    );
  }
  await runtime.callLimiter.ensureOpen();
  const report: ImportReport = { imported: 0, kept: 0, finished: 0, skipped: [] };
  const addToReport = (id: string, verdict: Verdict | 'finished') => {
    if (typeof verdict === 'string') report[verdict]++;
    else report.skipped.push({ id, reason: toFailure(verdict.error, 0).message });
  };
  const send = async (batch: { id: string; write: Write }[], previous: Promise<void>) => {
    const writes = batch.map(({ write }) => write);
    // Wait for the previous batch too, so that the report lists the batches in order.
    const [verdicts] = await Promise.all([
      (dryRun ? dryRunBatch : storeBatch)(runtime, writes),
      previous,
    ]);
    batch.forEach(({ id }, index) => addToReport(id, verdicts[index]!));
    onProgress?.(report.imported + report.kept + report.finished + report.skipped.length);
  };

  let batch: { id: string; write: Write }[] = [];
  let read = 0;
  let weight = 0;
  let sending = Promise.resolve();
  const documents = await source.find(
    {},
    {
      batchSize: BATCH.count,
      promoteBuffers: true,
      promoteLongs: true,
      promoteValues: true,
      useBigInt64: false,
    },
  );
  try {
    for await (const document of documents as AsyncIterable<Document>) {
      const id = idOf(document);
      const now = runtime.clock.now();
      try {
        const entry = await convert(document, now);
        if (entry === 'finished') {
          addToReport(id, entry);
        } else {
          const write = writeOf(entry, runtime.maxMessageSize, now);
          batch.push({ id, write });
          weight += write.weight;
        }
      } catch (error) {
        addToReport(id, { error });
      }
      read++;
      if (read < BATCH.count && weight < BATCH.weight) continue;
      const previous = sending;
      sending = send(batch, previous);
      // `sending` is awaited later. Until then its failure must not be an unhandled rejection.
      sending.catch(() => undefined);
      await previous;
      batch = [];
      read = 0;
      weight = 0;
    }
  } finally {
    await sending;
  }
  await send(batch, sending);
  return report;
}
