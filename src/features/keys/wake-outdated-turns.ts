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
/** How long a process waits after its start, so that the deploy can end the older processes. */
const GRACE = 15_000;

/**
 * Applies changed options to blocked keys. The turn of such a key sleeps for up to an hour, because
 * of options that a deploy may have changed since. So each process scans the sleeping turns of each
 * of its topics once, and wakes those whose fingerprint differs from that of its own options.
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
    // `nextDue` leaves out paused topics, so it is used only if a handler for all topics gives no
    // other way to learn their names.
    const topicsToCheck =
      topics ??
      (await requests.send((storage, deadline) => storage.nextDue(undefined, deadline))).keys();
    for (const topic of topicsToCheck) await this.wakeTurnsOf(topic, signal);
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
      const lastVisibleAt = page.at(-1)?.visibleAt ?? 0;
      // More turns with the same `visibleAt` may follow, so the next page starts at that time. If
      // this page neither woke a turn nor got below `downFrom`, the next page would be the same
      // one, so it starts 1 ms lower.
      const hasAdvanced = outdated.length > 0 || lastVisibleAt < downFrom;
      downFrom = hasAdvanced ? lastVisibleAt : lastVisibleAt - 1;
      return page.length === PAGE && lastVisibleAt > soon;
    });
  }

  /**
   * Replaces a turn with one that is due now. The new version has not been blocked yet, so even if
   * a process with the old options claims it, it sleeps for only `RECHECK.least`.
   */
  private async makeDue(id: string): Promise<void> {
    const send = sendOn(this.requests);
    const turn = await send((storage, deadline) => storage.get(id, deadline));
    if (!turn) return;
    const now = this.requests.clock.now();
    const wanted = { key: keyOfTurn(turn), index: indexOfTurn(turn), at: now };
    await storeTurns(send, turn.topic, [wanted], now);
  }
}
