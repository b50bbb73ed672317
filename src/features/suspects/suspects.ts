import type { Clock, Timer } from '../../core/clock.js';
import { claimLimit } from '../../engine/claim/screening.js';
import type { Delivery } from '../../engine/delivery.js';
import type { EngineControls, Feature } from '../../engine/feature.js';
import { GIVE_BACK } from '../../engine/outcome.js';
import type { Routes } from '../../engine/route.js';
import type { RecordVersion } from '../../storage/storage.js';

/** A suspect that has run this long without killing the process no longer keeps the next waiting. */
const TRIAL = 3_000;
/** The longest wait for a claim that is expected, which another process can make needless. */
const CLAIM_WAIT = 1_000;

/**
 * A message that kills its process takes those claimed with it along, each time. So that only the
 * culprit ends up dead, messages on their last attempt with only crashes behind them are tried one
 * at a time. An attempt counts at its claim, so the others go back to storage before a trial
 * starts, and claims look past them until it ends. All other messages go on as usual.
 */
export class Suspects implements Feature {
  /** Suspects that were given back, in order, by id. */
  private readonly waiting = new Map<string, RecordVersion & { topic: string }>();
  private trial?: { suspect: Delivery; started: boolean };
  /** Those whose way back is not yet written. */
  private readonly givingBack = new Set<Delivery>();
  /** The latest claim brought suspects and left more due, so the next may bring others. */
  private sweeping = false;
  private timer?: Timer;

  constructor(
    private readonly engine: EngineControls,
    private readonly routes: Routes,
    private readonly clock: Clock,
    /** If the backend cannot look past single records, their topics wait with them. */
    private readonly claimsExcept: boolean,
  ) {}

  admits(topic: string): boolean {
    if (this.claimsExcept || !this.trial) return true;
    return topic !== this.trial.suspect.record.topic && !this.waitsIn(topic);
  }

  except(): Iterable<RecordVersion> {
    return this.waiting.values();
  }

  take(claimed: Delivery[], more: boolean): Delivery[] {
    const suspects = new Set(claimed.filter((delivery) => this.isSuspect(delivery)));
    for (const suspect of suspects) {
      if (this.trial) this.giveBack(suspect);
      else this.accuse(suspect);
    }
    this.sweeping = suspects.size > 0 && more && this.claimsExcept;
    this.startIfAlone();
    return suspects.size === 0 ? claimed : claimed.filter((delivery) => !suspects.has(delivery));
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
    if (trial && !trial.started) this.engine.settle(trial.suspect, GIVE_BACK);
  }

  private isSuspect({ record }: Delivery): boolean {
    if (record.attempts === 1 || record.lastError) return false;
    const route = this.routes.get(record.topic);
    return route !== undefined && record.attempts === claimLimit(record, route.retry);
  }

  private waitsIn(topic: string): boolean {
    for (const suspect of this.waiting.values()) if (suspect.topic === topic) return true;
    return false;
  }

  private accuse(suspect: Delivery): void {
    this.waiting.delete(suspect.id);
    this.trial = { suspect, started: false };
    this.after(CLAIM_WAIT, () => this.stopSweeping());
  }

  private giveBack(suspect: Delivery): void {
    const { id, version, topic } = suspect.record;
    this.waiting.set(id, { id, version, topic });
    if (!this.trial?.started) this.after(CLAIM_WAIT, () => this.stopSweeping());
    this.givingBack.add(suspect);
    this.engine.settle(suspect, GIVE_BACK);
  }

  private stopSweeping(): void {
    this.sweeping = false;
    this.startIfAlone();
  }

  private startIfAlone(): void {
    const { trial } = this;
    if (!trial || trial.started || this.givingBack.size > 0 || this.sweeping) return;
    trial.started = true;
    this.after(TRIAL, () => this.endTrial());
    this.engine.run([trial.suspect]);
  }

  /** Lets claims take the next suspect. If that brings none, they may take them all. */
  private endTrial(): void {
    const { topic } = this.trial!.suspect.record;
    this.trial = undefined;
    this.engine.wake({ topic });
    this.letGo(this.claimsExcept ? 1 : Infinity);
    if (this.waiting.size > 0) this.after(CLAIM_WAIT, () => this.letGo(Infinity));
    else this.timer?.cancel();
  }

  private letGo(count: number): void {
    for (const { id, topic } of this.waiting.values()) {
      if (count-- <= 0) return;
      this.waiting.delete(id);
      this.engine.wake({ topic });
    }
  }

  private after(ms: number, step: () => void): void {
    this.timer?.cancel();
    this.timer = this.clock.after(ms, step);
  }
}
