import { ALL_TOPICS } from '../../core/message/topic.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Engine } from '../../engine/engine.js';
import type { Route, Routes } from '../../engine/route.js';
import type { Requests } from '../../requests/requests.js';
import { Format } from '../../storage/formats.js';
import { repeatWithPauses, type PeriodicTask } from '../periodic-task.js';
import { storeTurns } from './store-turns.js';
import { fingerprintOf, indexOfTurn, keyOfTurn } from './records.js';
import { sendOn } from './send.js';
import { RECHECK } from './turn.js';

const PAGE = 500;
/** A process waits this long after its start, by when the deploy may have ended the older ones. */
const GRACE = 15_000;

/**
 * The turn of a blocked key sleeps for up to an hour, for reasons that a deploy may have changed.
 * So a process looks once through the sleeping turns of each of its topics, and wakes those that
 * went to sleep under other options than its own.
 */
export class WakeOutdatedTurns implements PeriodicTask {
  readonly action = 'apply new options to the keys';
  private readonly checked = new WeakSet<Route>();
  private startedAt = Infinity;

  constructor(
    private readonly requests: Requests,
    private readonly routes: Routes,
    private readonly engine: Engine,
  ) {}

  get every(): number {
    const isInGrace = this.requests.clock.elapsed() - this.startedAt < GRACE;
    return isInGrace || this.uncheckedTopics().length === 0 ? Infinity : GRACE;
  }

  start(): void {
    this.startedAt = this.requests.clock.elapsed();
  }

  async run(signal: AbortSignal): Promise<void> {
    const { requests, routes } = this;
    const named = this.uncheckedTopics();
    const checking = named.map((topic) => routes.get(topic)!);
    const topics = named.includes(ALL_TOPICS) ? undefined : named;
    // Only a handler for all topics needs `nextDue`, which leaves out those that are paused.
    const stored =
      topics ??
      (await requests.send((storage, deadline) => storage.nextDue(undefined, deadline))).keys();
    for (const topic of stored) await this.wakeTurnsOf(topic, signal);
    if (!signal.aborted) for (const route of checking) this.checked.add(route);
  }

  private uncheckedTopics(): string[] {
    return [...this.routes.named()].filter((topic) => !this.checked.has(this.routes.get(topic)!));
  }

  private async wakeTurnsOf(topic: string, signal: AbortSignal): Promise<void> {
    const { requests } = this;
    const route = this.routes.get(topic);
    if (!route) return;
    // A turn that wakes within this time follows the new options soon enough.
    const soon = requests.clock.now() + RECHECK.least - GRACE;
    let downFrom = NEVER;
    await repeatWithPauses(signal, async () => {
      const range = { topic, formats: [Format.turn], limit: PAGE, downFrom };
      const page = await requests.send((storage, deadline) => storage.peek(range, deadline));
      const asleep = page.filter(
        ({ visibleAt, leaseEnd }) => visibleAt > soon && leaseEnd === null,
      );
      const outdated = asleep.filter(({ dueAt }) => dueAt !== fingerprintOf(route));
      for (const { id } of outdated) await this.makeDue(id);
      if (outdated.length > 0) this.engine.wake({ topic });
      const last = page.at(-1)?.visibleAt ?? 0;
      // Turns with the same time may continue on the next page, unless this page has made no room.
      downFrom = outdated.length > 0 || last < downFrom ? last : last - 1;
      return page.length === PAGE && last > soon;
    });
  }

  /** A new version has not been blocked for long, so even an older process lets it sleep only a minute. */
  private async makeDue(id: string): Promise<void> {
    const send = sendOn(this.requests);
    const turn = await send((storage, deadline) => storage.get(id, deadline));
    if (!turn) return;
    const now = this.requests.clock.now();
    const wanted = { key: keyOfTurn(turn), index: indexOfTurn(turn), at: now };
    await storeTurns(send, turn.topic, [wanted], now);
  }
}
