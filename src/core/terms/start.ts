// When a message's terms let it start.
import { createHash } from 'node:crypto';
import { NEVER } from '../schedule/schedule.js';
import type { Terms } from './terms.js';
import { closedFrom, openFrom } from './window.js';

/** The `visibleAt` of a paused message: never reached, and yet not that of a dead one. */
export const PAUSED_UNTIL = NEVER - 1;

export interface Planned {
  id: string;
  scheduleId?: string | null;
  dueAt: number;
  terms?: Terms;
}

/** The earliest start of its first attempt. */
export function firstStartOf(message: Planned): number {
  return spreadFrom(message, opening(message, message.dueAt));
}

/** The earliest start, from `time` on, of an attempt that is due by then. */
export function startFrom(message: Planned, time: number): number {
  const open = opening(message, time);
  return open === time ? time : spreadFrom(message, open);
}

/** The last moment at which it may start. `expiresAfter` is its topic's, for one that sets none. */
export function expiryOf(message: Planned, expiresAfter = Infinity): number {
  const life = message.terms?.expiresAfter ?? expiresAfter;
  if (life === Infinity) return life;
  const open = opening(message, message.dueAt);
  const planned = message.dueAt + (spreadFrom(message, open) - open);
  // The cap of `maxWait` can lie in the past, and must not make a message stale as it is stored.
  return Math.max(planned, message.terms?.storedAt ?? 0) + life;
}

/** When a claim should first meet it: to start it, or to drop it if it expires before that. */
export function firstVisibleAt(message: Planned): number {
  return Math.min(firstStartOf(message), expiryOf(message) + 1);
}

function opening({ terms }: Planned, time: number): number {
  return terms?.window ? Math.min(PAUSED_UNTIL - 1, openFrom(terms.window, time)) : time;
}

function spreadFrom({ id, scheduleId, terms }: Planned, open: number): number {
  if (!terms?.jitter) return open;
  const latest = Math.min(PAUSED_UNTIL - 1, open + terms.jitter);
  const end = terms.window ? closedFrom(terms.window, open, latest) : latest;
  return open + Math.floor(shareOf(scheduleId ?? id) * (end - open));
}

/** From 0 to below 1. Every process, and every release, must give an id the same. */
function shareOf(id: string): number {
  return createHash('sha256').update(id).digest().readUIntBE(0, 6) / 2 ** 48;
}
