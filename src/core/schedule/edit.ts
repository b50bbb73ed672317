// Computes how a schedule continues after `reschedule`, `runNow` or an edit (a store of a changed
// schedule under the same id). A "regular" occurrence follows from the schedule's rule. An "added"
// occurrence is an extra run that `runNow` has put before the next regular one.
import { occurrenceAfter, regularTimeAfter } from './occurrences.js';
import { GRACE, type Move, type Schedule } from './schedule.js';
import { firstOccurrence } from './timing.js';

/**
 * Bounds the searches through occurrences. Two schedules that have no common occurrence within this
 * many steps are assumed to have none.
 */
const MAX_SEARCH_STEPS = 1_000;

/** A schedule, with the due time of its next occurrence. */
export interface SchedulePosition {
  schedule: Schedule;
  dueAt: number;
}

/** Returns the schedule with its next occurrence moved to the time `to`. */
export function withMove({ schedule, dueAt }: SchedulePosition, to: number): Schedule {
  const next = nextRegular({ schedule, dueAt });
  const isAdded = dueAt < next.to;
  return { ...schedule, moved: isAdded && to < next.to ? next : { from: next.from, to } };
}

/**
 * Returns the schedule with its next regular occurrence recorded in `moved`, so that it still
 * follows after an added occurrence.
 */
export function withAddition(position: SchedulePosition): Schedule {
  return { ...position.schedule, moved: nextRegular(position) };
}

/**
 * Returns the schedule and the first due time to store when `wanted` replaces the stored schedule
 * `old`, or `null` if no occurrence is left. `tried` says whether the current occurrence of `old`
 * has reached a handler.
 */
export function afterEdit(
  old: SchedulePosition,
  tried: boolean,
  wanted: Schedule,
  now: number,
): SchedulePosition | null {
  const next = nextRegular(old);
  const anchor = anchorAfterEdit(old.schedule, wanted);
  const schedule: Schedule = { ...wanted, anchor, editedAt: now };
  const served = servedEarly(old.schedule, next, now);
  if (served.length > 0) schedule.served = served;

  const keepsNext = occurrenceAfter(schedule, next.from - 1) === next.from;
  const isStale = old.schedule.missed === 'skip' && !tried && next.to < now - GRACE;
  const first =
    keepsNext && next.from <= now && !isStale
      ? next.from
      : (firstSharedOverdue(old.schedule, schedule, next, now) ?? firstNew(old, schedule, now));

  let added = old.dueAt < next.to ? old.dueAt : undefined;
  // The next occurrence was moved from the future to a time that has passed, so it may be running
  // already. If the new schedule starts with another occurrence, keep this one as an added run.
  const wasMovedIntoPast = next.to <= now && next.from > now;
  if (added === undefined && keepsNext && first !== next.from && wasMovedIntoPast) {
    added = next.to;
    schedule.served = [...served, next.from];
  }
  if (first === null) return added === undefined ? null : { schedule, dueAt: added };

  const to = first === next.from ? next.to : first;
  const dueAt = Math.min(added ?? to, to);
  if (dueAt !== first || to !== first) schedule.moved = { from: first, to };
  return { schedule, dueAt };
}

/**
 * Returns the next regular occurrence: `from` is its time by the rule, and `to` is when it is due.
 * An added occurrence may come before it.
 */
function nextRegular({ schedule: { moved }, dueAt }: SchedulePosition): Move {
  return moved && dueAt <= moved.to ? moved : { from: dueAt, to: dueAt };
}

/** A schedule with no `start` keeps counting from its first store, unless its interval changes. */
function anchorAfterEdit(old: Schedule, wanted: Schedule): number {
  if (wanted.start !== null) return wanted.anchor;
  if (wanted.cron !== null) return Math.min(wanted.anchor, old.anchor - Number(old.start !== null));
  const { months, days, ms } = old.every ?? {};
  const { every } = wanted;
  const sameGrid = every?.months === months && every?.days === days && every?.ms === ms;
  return sameGrid && old.start === null && old.timeZone === wanted.timeZone
    ? old.anchor
    : wanted.anchor;
}

/** Returns the occurrences that are already done, ahead of their time, because they were moved. */
function servedEarly(old: Schedule, next: Move, now: number): number[] {
  const served = new Set(old.served?.filter((time) => time > Math.min(now, next.from)));
  let time = old.moved ? regularTimeAfter(old, now) : null;
  for (; time !== null && time < next.from; time = regularTimeAfter(old, time)) {
    served.add(time);
    if (served.size >= MAX_SEARCH_STEPS) break;
  }
  return [...served];
}

/** Returns the first occurrence after `next` that is overdue and belongs to both schedules. */
function firstSharedOverdue(
  old: Schedule,
  wanted: Schedule,
  next: Move,
  now: number,
): number | null {
  const stale = old.missed === 'skip' ? now - GRACE - 1 : -Infinity;
  let time = occurrenceAfter(old, Math.max(next.to, stale));
  for (let step = 0; time !== null && time <= now && step < MAX_SEARCH_STEPS; step++) {
    const other = occurrenceAfter(wanted, time - 1);
    if (other === null || other === time) return other;
    time = occurrenceAfter(old, other - 1);
  }
  return null;
}

/**
 * Returns the first occurrence of `wanted` when nothing overdue carries over. A first store
 * delivers an occurrence that has just passed, as with `start: new Date()`. An edit does so too,
 * but only if that occurrence is later than the previous edit, and the old schedule has had none
 * since.
 */
function firstNew(old: SchedulePosition, wanted: Schedule, now: number): number | null {
  const first = wanted.start === null ? null : firstOccurrence(wanted, now);
  const isNew =
    first !== null &&
    first > (old.schedule.editedAt ?? -Infinity) &&
    (regularTimeAfter(old.schedule, first - 1) ?? Infinity) > now;
  return isNew ? first : occurrenceAfter(wanted, now);
}
