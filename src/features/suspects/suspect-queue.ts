import type { Clock, Timer } from '../../core/clock.js';
import type { Delivery } from '../../engine/delivery.js';
import { GIVE_BACK } from '../../engine/outcome.js';
import type { TopicControls } from '../../engine/source.js';
import type { RecordVersion } from '../../storage/storage.js';

/** Once a suspect has run for this long without killing the process, the next one may start. */
const RUN_ALONE_FOR = 3_000;
/**
 * The longest wait for a claim that is expected to lease more suspects. It may never come, because
 * another process can claim them first.
 */
const CLAIM_WAIT = 1_000;

/** The one suspect that is running, or is about to. */
interface CurrentSuspect {
  suspect: Delivery;
  topic: TopicControls;
  start: () => void;
  hasStarted: boolean;
}

/**
 * Starts the suspects of a process one at a time, across all its topics.
 *
 * A message that kills its process also costs an attempt to every message that was claimed with it,
 * and does so again at each retry. Running suspects one at a time ensures that only the message
 * that causes the crash ends up dead. An attempt is counted at the claim, so the other suspects are
 * given back before the current one starts, and claims skip them until it has finished.
 */
export class SuspectQueue {
  /** The suspects that were given back and that claims must skip, by id and in order. */
  private readonly waiting = new Map<string, RecordVersion & { topic: TopicControls }>();
  private current?: CurrentSuspect;
  /** The suspects that were given back, and whose outcome is not written yet. */
  private readonly givingBack = new Set<Delivery>();
  /**
   * The topics whose latest claim leased suspects and left more records due. Their next claim may
   * lease more suspects, so the current one does not start before it.
   */
  private readonly expectingMore = new Set<string>();
  private timer?: Timer;

  constructor(
    private readonly clock: Clock,
    /**
     * Whether the backend's claims can skip single records. If not, the whole topic of a suspect
     * has to wait.
     */
    private readonly claimsExcept: boolean,
  ) {}

  /** Returns whether a whole topic must be left out of claims, as they cannot skip its suspects. */
  blocks(topic: string): boolean {
    if (this.claimsExcept || !this.current) return false;
    return topic === this.current.topic.name || this.waitingIn(topic).length > 0;
  }

  waitingIn(topic: string): RecordVersion[] {
    return [...this.waiting.values()]
      .filter((suspect) => suspect.topic.name === topic)
      .map(({ id, version }) => ({ id, version }));
  }

  /** Calls `start` when the suspect may run, or gives it back if there is a current suspect. */
  add(suspect: Delivery, topic: TopicControls, start: () => void): void {
    if (this.current) return this.postpone(suspect, topic);
    this.waiting.delete(suspect.id);
    this.current = { suspect, topic, start, hasStarted: false };
    this.setTimer(CLAIM_WAIT, () => this.stopExpecting());
  }

  /** Gives a suspect back, and makes claims skip it until the current suspect has finished. */
  postpone(suspect: Delivery, topic: TopicControls): void {
    const { id, version } = suspect;
    this.waiting.set(id, { id, version, topic });
    if (!this.current?.hasStarted) this.setTimer(CLAIM_WAIT, () => this.stopExpecting());
    this.givingBack.add(suspect);
    topic.settle(suspect, GIVE_BACK);
  }

  /** Called after all the suspects of one claim have been added, even if it had none. */
  claimed(topic: string, mayBringMore: boolean): void {
    if (mayBringMore && this.claimsExcept) this.expectingMore.add(topic);
    else this.expectingMore.delete(topic);
    this.startIfAlone();
  }

  released(delivery: Delivery): void {
    if (this.current?.suspect === delivery) this.finishCurrent();
    else if (this.givingBack.delete(delivery)) this.startIfAlone();
  }

  stop(): void {
    const { current } = this;
    this.timer?.cancel();
    this.current = undefined;
    this.waiting.clear();
    if (current && !current.hasStarted) current.topic.settle(current.suspect, GIVE_BACK);
  }

  private stopExpecting(): void {
    this.expectingMore.clear();
    this.startIfAlone();
  }

  /** Starts the current suspect, once no other suspect is leased or is expected to be. */
  private startIfAlone(): void {
    const { current } = this;
    if (!current || current.hasStarted) return;
    if (this.givingBack.size > 0 || this.expectingMore.size > 0) return;
    current.hasStarted = true;
    this.setTimer(RUN_ALONE_FOR, () => this.finishCurrent());
    current.start();
  }

  /**
   * Lets claims lease the next suspect. If none is added within `CLAIM_WAIT`, they may lease all
   * the waiting suspects.
   */
  private finishCurrent(): void {
    this.current!.topic.wake();
    this.current = undefined;
    this.allowClaims(this.claimsExcept ? 1 : Infinity);
    if (this.waiting.size > 0) this.setTimer(CLAIM_WAIT, () => this.allowClaims(Infinity));
    else this.timer?.cancel();
  }

  /** Stops skipping the first `count` waiting suspects, and wakes their topics. */
  private allowClaims(count: number): void {
    for (const { id, topic } of [...this.waiting.values()].slice(0, count)) {
      this.waiting.delete(id);
      topic.wake();
    }
  }

  /** Replaces the queue's only timer. */
  private setTimer(ms: number, callback: () => void): void {
    this.timer?.cancel();
    this.timer = this.clock.after(ms, callback);
  }
}
