import type { Clock, Timer } from '../../core/clock.js';
import type { Delivery } from '../../engine/delivery.js';
import type { EngineControls } from '../../engine/feature.js';
import { GIVE_BACK } from '../../engine/outcome.js';
import { smooth } from '../../engine/run/topic-queue.js';
import type { Turn } from './turn.js';

/** Only what will start within this many milliseconds is leased ahead, and for this long at most. */
const AHEAD = { horizon: 500, maxWait: 1_000, most: 100, inAll: 2_000 };

/** The turns that this process holds. It starts each message when the ack of the last is written. */
export class Turns {
  private readonly byMessage = new Map<Delivery, Turn>();
  /** Those that have messages waiting behind another. */
  private readonly waiting = new Set<Turn>();
  /** For each topic, how long a message and its ack have lately taken, and how many were quick in a row. */
  private readonly paces = new Map<string, { time: number; streak: number }>();
  private timer?: Timer;

  constructor(
    private readonly engine: EngineControls,
    private readonly clock: Clock,
  ) {}

  /** How many messages each of so many turns may lease. Trust grows only on evidence. */
  lengthFor(topic: string, turns: number): number {
    const { time = Infinity, streak = 0 } = this.paces.get(topic) ?? {};
    let room = AHEAD.inAll;
    for (const { following } of this.waiting) room -= following.length;
    return Math.max(
      1,
      Math.floor(Math.min(AHEAD.most, AHEAD.horizon / time, streak, room / turns)),
    );
  }

  /** `first` are to be handed on by the caller. */
  add(turn: Turn, first: Delivery[]): void {
    for (const delivery of first) this.open(turn, delivery);
    if (first.length === 0) this.close(turn);
    else if (turn.following.length > 0) this.waiting.add(turn);
    this.watch();
  }

  /** A batch goes on only as far as none of it was kept back, or a later message would overtake. */
  keepOrder(handed: Delivery[]): Delivery[] {
    if (this.byMessage.size === 0) return handed;
    const passing = new Set(handed);
    const inOrder = new Set<Delivery>();
    for (const turn of new Set(handed.flatMap((each) => this.byMessage.get(each) ?? []))) {
      for (const delivery of turn.open) {
        if (!passing.has(delivery)) break;
        inOrder.add(delivery);
      }
    }
    return handed.filter((delivery) => {
      const goesOn = inOrder.has(delivery) || !this.byMessage.has(delivery);
      if (!goesOn) this.engine.settle(delivery, GIVE_BACK);
      return goesOn;
    });
  }

  released(delivery: Delivery): void {
    const turn = this.byMessage.get(delivery);
    if (!turn) return;
    this.byMessage.delete(delivery);
    turn.open.delete(delivery);
    const isOver = ['ack', 'expired', 'set'].includes(delivery.written?.kind ?? '');
    if (isOver) this.notePace(turn);
    else turn.upset();
    if (turn.open.size > 0) return;

    const goesOn = isOver && !turn.delivery.lost && !this.hasWaitedOut(turn);
    const next = goesOn ? turn.following.shift() : undefined;
    if (!next) return this.close(turn);
    if (turn.following.length === 0) this.waiting.delete(turn);
    this.open(turn, next);
    this.engine.runIfFit(next);
  }

  withdraw(topic?: string): void {
    for (const turn of this.waiting) {
      if (topic === undefined || turn.delivery.record.topic === topic) this.giveBack(turn);
    }
  }

  private open(turn: Turn, delivery: Delivery): void {
    this.byMessage.set(delivery, turn);
    turn.open.add(delivery);
    turn.handedAt = this.clock.elapsed();
  }

  /** The turn ends only when all that it gives back is written, so that the next finds it visible. */
  private close(turn: Turn): void {
    if (turn.following.length > 0) this.giveBack(turn);
    else this.engine.settle(turn.delivery, turn.outcome);
  }

  private giveBack(turn: Turn): void {
    const back = turn.following.splice(0);
    this.waiting.delete(turn);
    for (const delivery of back) this.open(turn, delivery);
    for (const delivery of back) this.engine.settle(delivery, GIVE_BACK);
    if (this.waiting.size === 0) this.timer = void this.timer?.cancel();
  }

  private notePace({ delivery, handedAt }: Turn): void {
    const { topic } = delivery.record;
    const took = this.clock.elapsed() - handedAt;
    const { time = Infinity, streak = 0 } = this.paces.get(topic) ?? {};
    // Only quick topics are kept, as topics may be unbounded.
    if (took > AHEAD.horizon || this.paces.size > AHEAD.inAll) this.paces.delete(topic);
    else this.paces.set(topic, { time: smooth(time, took), streak: streak + 1 });
  }

  private hasWaitedOut({ takenAt }: Turn): boolean {
    return this.clock.elapsed() - takenAt >= AHEAD.maxWait;
  }

  private watch(): void {
    if (this.waiting.size === 0) return;
    this.timer ??= this.clock.after(AHEAD.maxWait / 4, () => {
      this.timer = undefined;
      for (const turn of this.waiting) if (this.hasWaitedOut(turn)) this.giveBack(turn);
      this.watch();
    });
  }
}
