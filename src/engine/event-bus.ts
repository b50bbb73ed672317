import { EventEmitter } from 'node:events';
import type { WakeUp } from '../storage/storage.js';
import type { Delivery } from './delivery.js';
import type { Outcome } from './outcome.js';

/** What a claim has learnt of one topic. */
export interface Finding {
  topic: string;
  /** How many due records it met. */
  found: number;
  /** Whether more are likely to be due. */
  more: boolean;
}

/** The events of the engine that code outside it may follow. */
export interface EngineEvents {
  /** A claim has brought these records of one topic. */
  claimed: [deliveries: readonly Delivery[]];
  /** The outcome of a delivery is known, whether it ran or not. */
  ended: [delivery: Delivery, outcome: Outcome];
  /** This process no longer holds the lease. `written` is the outcome, if that was written. */
  released: [delivery: Delivery, written: Outcome | undefined];
  /** The engine has stopped starting handlers. */
  halted: [];
}

interface StageEvents {
  /** Something can be claimed, now or at `visibleAt`. */
  due: [WakeUp];
  /** A record of this topic is back in storage, for a time that is not known here. */
  moved: [topic: string];
  /** A slot has come free, or whatever held claims back may have ended. */
  room: [];
  /** The source of a topic has taken over all that a claim brought. */
  found: [Finding];
  /** The source of a topic asked for nothing, and wants its next offer at this time. */
  postponed: [topic: string, retryAt: number];
}

/** Lets a later stage of the engine tell an earlier one of something, without importing it. */
export class EventBus extends EventEmitter<StageEvents & EngineEvents> {}
