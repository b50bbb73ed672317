import type { Deadline } from '../../core/deadline.js';
import { UnrecoverableError } from '../../core/handler-errors.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Warn } from '../../core/warnings.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Feature, Run } from '../../engine/feature.js';
import type { Outcome } from '../../engine/outcome.js';
import type { DeliveryContext } from '../../engine/route.js';
import type { Aftermath } from '../../producer/aftermath.js';
import { adding, childPrefixOf } from '../../producer/journal.js';
import type { Gate } from '../../requests/gate.js';
import { LOCK_WAIT } from '../../requests/lane.js';
import type { Requests } from '../../requests/requests.js';
import { endOf, openWaitOf, type WaitEntry } from '../../storage/journal.js';
import { mapInParallel } from '../../storage/parallel.js';
import { unreadable, type MessageRecord } from '../../storage/record.js';
import { endedOf, nextLookAt, type Brood } from './brood.js';
import { Course } from './course.js';
import type { End, Kin } from './kin.js';
import { Scribe } from './scribe.js';
import { Verbs } from './verbs.js';

/** When a parent's look for its children has failed. */
const LOOK_AGAIN_AFTER = 1_000;

export interface StepsHost {
  requests: Requests;
  gate: Gate;
  aftermath: Aftermath;
  kin: Kin;
  brood: Brood;
  maxSize: number;
  warn: Warn;
}

/** Runs the handlers that have `steps: true`. */
export class Steps implements Feature {
  private readonly scribe: Scribe;
  private readonly courses = new Set<Course>();
  /** Parents that were claimed only to look for their children, and when each looks next. */
  private readonly resting = new WeakMap<Delivery, number>();

  constructor(private readonly host: StepsHost) {
    this.scribe = new Scribe(host.requests);
  }

  /** Whether a call waits for Pitstop, and not for the app's own code. */
  get isWriting(): boolean {
    return this.scribe.busy || [...this.courses].some(({ isAtRest }) => isAtRest);
  }

  examine(claimed: readonly Delivery[]): Promise<void> | undefined {
    const parents = claimed.filter(({ record }) => record.attempts === 1 && unendedWaitOf(record));
    if (parents.length === 0) return undefined;
    const { requests } = this.host;
    const look = (parent: Delivery) =>
      requests
        .send((_, deadline) => this.look(parent, deadline), { lockWait: LOCK_WAIT.brief })
        .catch(() => void this.resting.set(parent, requests.clock.now() + LOOK_AGAIN_AFTER));
    return mapInParallel(parents, look).then(() => undefined);
  }

  screens(delivery: Delivery): Outcome | undefined {
    const at = delivery.record.summary && this.resting.get(delivery);
    return at ? { kind: 'putOff', at } : undefined;
  }

  /** So that the time for which it was meant to wait does not count as lateness. */
  starts(delivery: Delivery): boolean {
    const { record } = delivery;
    const wait = record.summary && openWaitOf(record);
    const end = wait && Math.min(endOf(record, wait).at, delivery.claimedAt);
    if (end) delivery.delay = Math.max(delivery.delay, end - record.dueAt);
    return true;
  }

  around(
    run: Run,
    next: (context?: Partial<DeliveryContext>) => Promise<unknown>,
  ): Promise<unknown> {
    return run.route.steps ? this.call(run, next) : next();
  }

  private async call(run: Run, next: (context: object) => Promise<unknown>): Promise<void> {
    const { requests, gate, aftermath, brood, maxSize, warn } = this.host;
    const { record } = run.delivery;
    refuseUnfit(record);
    await gate.extend('`steps`');
    const course = new Course(run, this.scribe, requests.clock, warn);
    this.courses.add(course);
    void run.over.then(() => this.courses.delete(course));
    try {
      await course.follow(() =>
        next(new Verbs(course, record, requests.clock, brood, maxSize).context()),
      );
    } catch (error) {
      // Whoever removed or replaced it may have looked for its children before they were stored.
      if (record.summary?.hasChildren && run.delivery.aborted && (await this.isGone(record))) {
        aftermath.freed({ topic: record.topic, childrenOf: record.version });
        await aftermath.told();
      }
      throw error;
    }
  }

  private isGone({ id, version }: MessageRecord): Promise<boolean> {
    return this.host.requests
      .send(async (storage, deadline) => (await storage.get(id, deadline))?.version !== version)
      .catch(() => false);
  }

  /** A child tells of its end before it goes, so one that is gone and has not told was removed. */
  private async look(delivery: Delivery, deadline: Deadline): Promise<void> {
    const { requests, kin } = this.host;
    const { storage, clock } = requests;
    const { id, version, token, record } = delivery;
    const { name, children } = unendedWaitOf(record)!;
    const [ended, prefix] = [endedOf(record, name), childPrefixOf(version, name)];
    const owed = Array.from({ length: children! }, (_, index) => index).filter(
      (index) => !ended.has(index),
    );
    const found = await storage.peek!({ ids: owed.map((index) => prefix + index) }, deadline);
    const times = new Map(found.map((child) => [child.id, child.visibleAt]));
    const ends = owed.flatMap((index): End[] => {
      const [parent, visibleAt] = [{ id, version, name, index }, times.get(prefix + index)];
      if (visibleAt === undefined) return [{ parent, outcome: 'removed' }];
      return visibleAt >= NEVER
        ? [{ parent, outcome: 'dead', error: 'The child was set aside.' }]
        : [];
    });
    await kin.report(ends, { deadline });
    const stored = await storage.get(id, deadline);
    if (stored?.version !== version || stored.token !== token) return;
    Object.assign(record, { journal: stored.journal, summary: stored.summary });
    const wait = unendedWaitOf(record);
    if (!wait) return;
    const [amendment, visibleAt] = [adding(stored, []), nextLookAt(wait, clock.now())];
    Object.assign(amendment.set, { visibleAt, attempts: 0 });
    if (!(await storage.amend!([amendment], undefined, deadline))[0]) return;
    delivery.committed = true;
    this.resting.set(delivery, visibleAt);
  }
}

/** The wait for children that a record is in, if some have not ended. */
function unendedWaitOf(record: MessageRecord): WaitEntry | undefined {
  const wait = record.summary?.hasChildren ? openWaitOf(record) : undefined;
  return wait?.children && endOf(record, wait).at === Infinity ? wait : undefined;
}

function refuseUnfit({ schedule, key, journal = [] }: MessageRecord): void {
  if (schedule || key !== undefined) {
    throw new UnrecoverableError(
      `A handler with steps takes only one-offs with no key, and this message ${schedule ? 'is a schedule' : 'has a key'}.`,
    );
  }
  if (!Array.isArray(journal) || !journal.every((entry) => typeof entry?.name === 'string')) {
    throw new UnrecoverableError(unreadable('its steps are not as Pitstop writes them.'));
  }
}
