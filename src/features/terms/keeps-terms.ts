import { isDeclared } from '../../core/message/declared-id.js';
import { expiryOf, firstStartOf, HELD, startFrom } from '../../core/terms/start.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Feature } from '../../engine/feature.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Route, Routes } from '../../engine/route.js';
import { Format } from '../../storage/formats.js';
import { entriesOf, hasAdvanced } from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';

/** A paused schedule that is declared stays in reach of a process that knows of no pause. */
const DECLARED_WAIT = 60_000;

/**
 * Keeps each message to its terms. A store sets `visibleAt` by them, so that waiting costs nothing,
 * but an outage or a lapsed lease can bring a message up at any time. So this has the last word.
 */
export class KeepsTerms implements Feature {
  constructor(private readonly routes: Routes) {}

  screens(delivery: Delivery, { expiresAfter }: Route, now: number): Outcome | undefined {
    const { record } = delivery;
    if (record.format === Format.mark) return ofMark(record, now);
    if (!record.terms && expiresAfter === undefined) return undefined;
    if (record.terms?.paused) {
      return { kind: 'putOff', at: isDeclared(record) ? now + DECLARED_WAIT : HELD };
    }

    const first = firstStartOf(record);
    delivery.delay = first - record.dueAt;
    const expiry = lastStartOf(record, expiresAfter);
    if (now > expiry) return { kind: 'expired', staleUpTo: now - (expiry - record.dueAt) - 1 };
    if (isForced(record)) return undefined;
    // What has been tried can be moved to before its due time.
    const start = startFrom(
      record,
      isUntried(record) && delivery.delay > 0 ? Math.max(now, first) : now,
    );
    return start > now ? { kind: 'putOff', at: Math.min(start, expiry + 1) } : undefined;
  }

  retries({ record }: Delivery, { error, at }: Extract<Outcome, { kind: 'retry' }>): Outcome {
    const expiry = lastStartOf(record, this.routes.get(record.topic)?.expiresAfter);
    const start = startFrom(record, at);
    if (start > expiry) return { kind: 'expired', staleUpTo: record.dueAt, failed: { error } };
    return { kind: 'retry', error, at: start };
  }
}

function ofMark({ terms }: MessageRecord, now: number): Outcome {
  const until = terms?.markedUntil ?? 0;
  return until > now ? { kind: 'putOff', at: until } : { kind: 'set', progress: null };
}

/** Work that is half done is not dropped. */
function lastStartOf(record: MessageRecord, expiresAfter: number | undefined): number {
  return record.journal && hasAdvanced(record) ? Infinity : expiryOf(record, expiresAfter);
}

function isForced(record: MessageRecord): boolean {
  const { dueAt, attempt, waits = 0 } = record.terms?.forced ?? {};
  return (
    dueAt === record.dueAt &&
    attempt === record.attempts &&
    waits === entriesOf(record, 'wait').length
  );
}

function isUntried({ attempts, lastError }: MessageRecord): boolean {
  return attempts === 1 && !lastError;
}
