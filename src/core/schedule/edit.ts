import { occurrenceAfter, ownTimeAfter } from './occurrences.js';
import { GRACE, type Move, type Schedule } from './schedule.js';
import { firstOccurrence } from './timing.js';

/** Two schedules that have not met in this many of their occurrences are taken to have none alike. */
const MAX_LEAPS = 1_000;

/** A schedule, and its occurrence that comes next. */
export interface Place {
  schedule: Schedule;
  dueAt: number;
}

/** Moves the occurrence that comes next. */
export function withMove({ schedule, dueAt }: Place, to: number): Schedule {
  const next = nextOwn({ schedule, dueAt });
  const isAdded = dueAt < next.to;
  return { ...schedule, moved: isAdded && to < next.to ? next : { from: next.from, to } };
}

/** Makes room for one more occurrence, before the one that comes next. */
export function withAddition(place: Place): Schedule {
  return { ...place.schedule, moved: nextOwn(place) };
}

/**
 * Where `wanted` begins when it takes over from a stored schedule, or `null` if it has nothing left.
 * `tried` is whether the old one's occurrence has reached a handler.
 */
export function afterEdit(old: Place, tried: boolean, wanted: Schedule, now: number): Place | null {
  const next = nextOwn(old);
  const anchor = anchorAfterEdit(old.schedule, wanted);
  const schedule: Schedule = { ...wanted, anchor, editedAt: now };
  const served = servedEarly(old.schedule, next, now);
  if (served.length > 0) schedule.served = served;

  const keepsNext = occurrenceAfter(schedule, next.from - 1) === next.from;
  const isStale = old.schedule.missed === 'skip' && !tried && next.to < now - GRACE;
  const first =
    keepsNext && next.from <= now && !isStale
      ? next.from
      : (firstOwed(old.schedule, schedule, next, now) ?? firstNew(old, schedule, now));

  let added = old.dueAt < next.to ? old.dueAt : undefined;
  // It was moved here from behind the new schedule's first, and may be running already.
  if (
    added === undefined &&
    keepsNext &&
    first !== next.from &&
    next.to <= now &&
    next.from > now
  ) {
    added = next.to;
    schedule.served = [...served, next.from];
  }
  if (first === null) return added === undefined ? null : { schedule, dueAt: added };

  const to = first === next.from ? next.to : first;
  const dueAt = Math.min(added ?? to, to);
  if (dueAt !== first || to !== first) schedule.moved = { from: first, to };
  return { schedule, dueAt };
}

/** The next of the schedule's own occurrences, and when it comes. An added one may come before. */
function nextOwn({ schedule: { moved }, dueAt }: Place): Move {
  return moved && dueAt <= moved.to ? moved : { from: dueAt, to: dueAt };
}

/** With no `start`, a schedule counts from its first store, unless it has a new interval. */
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

/** The occurrences that are over though their time has not come, as they were moved forward. */
function servedEarly(old: Schedule, next: Move, now: number): number[] {
  const served = new Set(old.served?.filter((time) => time > Math.min(now, next.from)));
  let time = old.moved ? ownTimeAfter(old, now) : null;
  for (; time !== null && time < next.from; time = ownTimeAfter(old, time)) {
    if (served.add(time).size >= MAX_LEAPS) break;
  }
  return [...served];
}

/** The first occurrence after `next` that is past and waits, and that both schedules have. */
function firstOwed(old: Schedule, wanted: Schedule, next: Move, now: number): number | null {
  const stale = old.missed === 'skip' ? now - GRACE - 1 : -Infinity;
  let time = occurrenceAfter(old, Math.max(next.to, stale));
  for (let leap = 0; time !== null && time <= now && leap < MAX_LEAPS; leap++) {
    const other = occurrenceAfter(wanted, time - 1);
    if (other === null || other === time) return other;
    time = occurrenceAfter(old, other - 1);
  }
  return null;
}

/** A first store delivers what is just past, as for `start: new Date()`. So does an edit, if new. */
function firstNew(old: Place, wanted: Schedule, now: number): number | null {
  const first = wanted.start === null ? null : firstOccurrence(wanted, now);
  const isNew =
    first !== null &&
    first > (old.schedule.editedAt ?? -Infinity) &&
    (ownTimeAfter(old.schedule, first - 1) ?? Infinity) > now;
  return isNew ? first : occurrenceAfter(wanted, now);
}
