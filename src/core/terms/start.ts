// Computes when a message may start and when it expires, from its `Terms`.
import { createHash } from 'node:crypto';
import { NEVER } from '../schedule/schedule.js';
import type { Terms } from './terms.js';
import { closedFrom, openFrom } from './window.js';

/** The `visibleAt` of a paused message. It is never reached, but differs from `NEVER` (dead). */
export const PAUSED_UNTIL = NEVER - 1;

/** The fields of a record that decide when it may start. */
export interface Planned {
  id: string;
  scheduleId?: string | null;
  dueAt: number;
  terms?: Terms;
}

/** Returns the earliest time at which the message's first attempt may start. */
export function firstStartOf(message: Planned): number {
  return withJitter(message, nextOpening(message, message.dueAt));
}

/**
 * Returns the earliest start of an attempt that is due by `time`. That is `time` itself, unless the
 * message's window is closed then.
 */
export function startFrom(message: Planned, time: number): number {
  const open = nextOpening(message, time);
  return open === time ? time : withJitter(message, open);
}

/**
 * Returns the last time at which the message may start. The argument `expiresAfter` is the topic's
 * setting, which applies if the message has none.
 */
export function expiryOf(message: Planned, expiresAfter = Infinity): number {
  const lifetime = message.terms?.expiresAfter ?? expiresAfter;
  if (lifetime === Infinity) return lifetime;
  const open = nextOpening(message, message.dueAt);
  const planned = message.dueAt + (withJitter(message, open) - open);
  // `maxWait` can move `dueAt` into the past. Counting from `storedAt` then keeps the message from
  // expiring as soon as it is stored.
  return Math.max(planned, message.terms?.storedAt ?? 0) + lifetime;
}

/**
 * Returns the message's first `visibleAt`. That is its first start, or just after its expiry if
 * that is earlier, so that a claim can drop it.
 */
export function firstVisibleAt(message: Planned): number {
  return Math.min(firstStartOf(message), expiryOf(message) + 1);
}

function nextOpening({ terms }: Planned, time: number): number {
  return terms?.window ? Math.min(PAUSED_UNTIL - 1, openFrom(terms.window, time)) : time;
}

function withJitter({ id, scheduleId, terms }: Planned, open: number): number {
  if (!terms?.jitter) return open;
  const latest = Math.min(PAUSED_UNTIL - 1, open + terms.jitter);
  const end = terms.window ? closedFrom(terms.window, open, latest) : latest;
  return open + Math.floor(jitterFractionOf(scheduleId ?? id) * (end - open));
}

/** Hashes an id to a number in [0, 1). The result must be the same in every process and release. */
function jitterFractionOf(id: string): number {
  return createHash('sha256').update(id).digest().readUIntBE(0, 6) / 2 ** 48;
}
