import type { Clock, Timer } from '../../core/clock.js';
import type { Delivery } from '../../engine/delivery.js';
import { GIVE_BACK } from '../../engine/outcome.js';
import type { TopicControls } from '../../engine/source.js';
import type { RecordVersion } from '../../storage/storage.js';

/** A suspect that has run this long without killing the process no longer keeps the next waiting. */
const TRIAL = 3_000;
/** The longest wait for a claim that is expected, which another process can make needless. */
const CLAIM_WAIT = 1_000;

interface Trial {
  suspect: Delivery;
  topic: TopicControls;
  start: () => void;
  hasStarted: boolean;
}

/**
 * A message that kills its process takes along the messages that were claimed with it, each time.
 * So that only the culprit ends up dead, a process runs its suspects one at a time, across all its
 * topics. An attempt counts at its claim, so the other suspects go back to storage before a trial
 * starts, and claims look past them until it ends.
 */
export class SuspectQueue {
  /** The suspects that were given back, in order, by id. */
  private readonly waiting = new Map<string, RecordVersion & { topic: TopicControls }>();
  private trial?: Trial;
  /** The suspects that were given back, and whose outcome is not written yet. */
  private readonly givingBack = new Set<Delivery>();
  /** The topics whose latest claim brought suspects and left more due, so the next may bring others. */
  private readonly expectingMore = new Set<string>();
  private timer?: Timer;

  constructor(
    private readonly clock: Clock,
    /** If the backend cannot look past single records, their topics wait with them. */
    private readonly claimsExcept: boolean,
  ) {}

  blocks(topic: string): boolean {
    if (this.claimsExcept || !this.trial) return false;
    return topic === this.trial.topic.name || this.waitingIn(topic).length > 0;
  }

  waitingIn(topic: string): RecordVersion[] {
    return [...this.waiting.values()]
      .filter((suspect) => suspect.topic.name === topic)
      .map(({ id, version }) => ({ id, version }));
  }

  /** Calls `start` when the suspect may run, or gives it back if another is on trial. */
  add(suspect: Delivery, topic: TopicControls, start: () => void): void {
    if (this.trial) return this.postpone(suspect, topic);
    this.waiting.delete(suspect.id);
    this.trial = { suspect, topic, start, hasStarted: false };
    this.after(CLAIM_WAIT, () => this.stopExpecting());
  }

  /** Gives a suspect back, and has claims look past it until the present trial has ended. */
  postpone(suspect: Delivery, topic: TopicControls): void {
    const { id, version } = suspect;
    this.waiting.set(id, { id, version, topic });
    if (!this.trial?.hasStarted) this.after(CLAIM_WAIT, () => this.stopExpecting());
    this.givingBack.add(suspect);
    topic.settle(suspect, GIVE_BACK);
  }

  /** The suspects of one claim, if it had any, have all been added. */
  claimed(topic: string, mayBringMore: boolean): void {
    if (mayBringMore && this.claimsExcept) this.expectingMore.add(topic);
    else this.expectingMore.delete(topic);
    this.startIfAlone();
  }

  released(delivery: Delivery): void {
    if (this.trial?.suspect === delivery) this.endTrial();
    else if (this.givingBack.delete(delivery)) this.startIfAlone();
  }

  stop(): void {
    const { trial } = this;
    this.timer?.cancel();
    this.trial = undefined;
    this.waiting.clear();
    if (trial && !trial.hasStarted) trial.topic.settle(trial.suspect, GIVE_BACK);
  }

  private stopExpecting(): void {
    this.expectingMore.clear();
    this.startIfAlone();
  }

  private startIfAlone(): void {
    const { trial } = this;
    if (!trial || trial.hasStarted) return;
    if (this.givingBack.size > 0 || this.expectingMore.size > 0) return;
    trial.hasStarted = true;
    this.after(TRIAL, () => this.endTrial());
    trial.start();
  }

  /** Lets claims take the next suspect. If that brings none, they may take them all. */
  private endTrial(): void {
    this.trial!.topic.wake();
    this.trial = undefined;
    this.letGo(this.claimsExcept ? 1 : Infinity);
    if (this.waiting.size > 0) this.after(CLAIM_WAIT, () => this.letGo(Infinity));
    else this.timer?.cancel();
  }

  private letGo(count: number): void {
    for (const { id, topic } of [...this.waiting.values()].slice(0, count)) {
      this.waiting.delete(id);
      topic.wake();
    }
  }

  private after(ms: number, step: () => void): void {
    this.timer?.cancel();
    this.timer = this.clock.after(ms, step);
  }
}
