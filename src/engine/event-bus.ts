import { EventEmitter } from 'node:events';
import type { WakeUp } from '../storage/storage.js';
import type { Delivery } from './delivery.js';
import type { Outcome } from './outcome.js';

/** The result of a claim for one topic. */
export interface ClaimResult {
  topic: string;
  /** How many due records the claim found, whether it leased them or passed over them. */
  found: number;
  /** Whether more records are likely to be due. */
  more: boolean;
  /** How many records the claim leased. */
  leased: number;
  /**
   * Whether the claim found most of what it asked for. `more` is then true, but it is also true if
   * a source has reported further work.
   */
  foundMost: boolean;
  /** When the topic is next due, if the claim has shown that. */
  nextDueAt?: number;
}

/** The events of the engine that code outside it may listen to. */
export interface EngineEvents {
  /** A claim has leased these records of one topic. */
  claimed: [deliveries: readonly Delivery[]];
  /** The outcome of a delivery is known, whether or not its handler ran. */
  ended: [delivery: Delivery, outcome: Outcome];
  /** This process no longer holds the lease. `written` is the outcome, if that was written. */
  released: [delivery: Delivery, written: Outcome | undefined];
  /** The engine has stopped starting handlers. */
  halted: [];
  /** A record can be claimed, now or at `visibleAt`. */
  due: [WakeUp];
}

/** The events that only the engine itself listens to. */
interface StageEvents {
  /**
   * A lease of this topic has ended, and this process does not know when the record is next due.
   * With `wakesIfDue`, the record is either deleted, or its settlement has sent a wake-up.
   */
  dueTimeUnknown: [topic: string, wakesIfDue?: boolean];
  /**
   * A job, a request or a write has ended, so a slot may be free or a claim may be possible again.
   */
  workEnded: [];
  /** The source of a topic has finished accepting the records of a claim. */
  found: [ClaimResult];
  /** The source of a topic asked for nothing, and wants its next offer at this time. */
  postponed: [topic: string, retryAt: number];
}

/** Lets a later stage of the engine notify an earlier stage without importing it. */
export class EventBus extends EventEmitter<StageEvents & EngineEvents> {}
