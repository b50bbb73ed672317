import { PitstopValidationError } from '../core/errors.js';
import { toFailure } from '../core/failure.js';
import { isFlag, must } from '../core/input/check.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional } from '../core/input/values.js';
import type { Runtime } from '../module/runtime.js';
import type { PitstopService } from '../pitstop.service.js';
import type { Write } from '../producer/store-request.js';
import { idOf, writeOf, type Convert, type Document } from './entry.js';
import { rehearse, store, type Verdict } from './verdicts.js';

/** A collection or a view, of the MongoDB driver or of Mongoose. It is only read. */
export interface ImportSource {
  find(
    filter: Record<string, never>,
    options: object,
  ): AsyncIterable<object> | Promise<AsyncIterable<object>>;
}

export interface ImportOptions {
  /** Gives the same report, and stores nothing. Default: `false`. */
  dryRun?: boolean;
  /** Called with the number of documents that have been seen to so far. Default: none. */
  onProgress?: (count: number) => void;
}

/** Each document counts once. */
export interface ImportReport {
  imported: number;
  /** Its id was stored already, and is left as it is. */
  kept: number;
  /** It is owed nothing. */
  finished: number;
  /** `id` is the source's `_id`, as text. */
  skipped: { id: string; reason: string }[];
}

/** A batch is cut at either. Two are written while the next is read. */
const BATCH = { count: 1_000, weight: 16_000 };

export const isFunction = must('a function', (value) => typeof value === 'function');

export function checkOptions(options: ImportOptions, own: string[]): void {
  checkKeys(options, [...own, 'dryRun', 'onProgress'], 'import option');
  optional(options.dryRun, (value) => isFlag(value, 'dryRun'));
  optional(options.onProgress, (value) => isFunction(value, 'onProgress'));
}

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
  await runtime.callLimiter.enter();
  const report: ImportReport = { imported: 0, kept: 0, finished: 0, skipped: [] };
  const note = (id: string, verdict: Verdict | 'finished') => {
    if (typeof verdict === 'string') report[verdict]++;
    else report.skipped.push({ id, reason: toFailure(verdict.error, 0).message });
  };
  const send = async (batch: { id: string; write: Write }[], before: Promise<void>) => {
    const writes = batch.map(({ write }) => write);
    // The report keeps the order of the batches.
    const [verdicts] = await Promise.all([(dryRun ? rehearse : store)(runtime, writes), before]);
    batch.forEach(({ id }, index) => note(id, verdicts[index]!));
    onProgress?.(report.imported + report.kept + report.finished + report.skipped.length);
  };

  let [batch, read, weight]: [{ id: string; write: Write }[], number, number] = [[], 0, 0];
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
      const [id, now] = [idOf(document), runtime.clock.now()];
      try {
        const entry = await convert(document, now);
        if (entry === 'finished') note(id, entry);
        else batch.push({ id, write: writeOf(entry, runtime.maxMessageSize, now) });
        if (entry !== 'finished') weight += batch.at(-1)!.write.weight;
      } catch (error) {
        note(id, { error });
      }
      if (++read < BATCH.count && weight < BATCH.weight) continue;
      const before = sending;
      (sending = send(batch, before)).catch(() => undefined);
      await before;
      [batch, read, weight] = [[], 0, 0];
    }
  } finally {
    await sending;
  }
  await send(batch, sending);
  return report;
}
