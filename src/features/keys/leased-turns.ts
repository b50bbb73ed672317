import type { Clock, Timer } from '../../core/clock.js';
import type { Delivery, Job } from '../../engine/delivery.js';
import { GIVE_BACK, type Outcome } from '../../engine/outcome.js';
import { smooth } from '../../engine/run/topic-queue.js';
import type { Emit, TopicControls } from '../../engine/source.js';
import type { Turn } from './turn.js';

/** Only what will start within this many milliseconds is leased ahead, and for this long at most. */
const AHEAD = { horizon: 500, maxWait: 1_000, most: 100, inAll: 2_000 };
/** After these outcomes a message is gone from its line. */
const LEAVES_LINE = new Set<Outcome['kind'] | undefined>(['ack', 'expired', 'set']);

/** The turns of one topic that this process holds. Each message starts when the last one's ack is written. */
export class LeasedTurns {
  private readonly byMessage = new Map<Delivery, Turn>();
  /** The turns that have messages waiting behind another, and the way to a slot for those. */
  private readonly waiting = new Map<Turn, Emit>();
  /** How long a message and its ack have lately taken, and how many in a row were quick. */
  private pace = { time: Infinity, streak: 0 };
  private timer?: Timer;

  constructor(
    private readonly topic: TopicControls,
    private readonly clock: Clock,
    /** Called when a part of a key's batch has gone back, while the rest keeps the turn. */
    private readonly onPartGivenBack: (key: string) => void,
  ) {}

  /** Gives how many messages each of so many turns may lease. It grows only as handlers prove quick. */
  lengthFor(turns: number): number {
    const { time, streak } = this.pace;
    let room = AHEAD.inAll;
    for (const { following } of this.waiting.keys()) room -= following.length;
    const length = Math.min(AHEAD.most, AHEAD.horizon / time, streak, room / turns);
    return Math.max(1, Math.floor(length));
  }

  /** The caller emits `first`. The turn's other messages follow through `emit`. */
  add(turn: Turn, first: Job, emit: Emit): void {
    for (const delivery of first) this.open(turn, delivery);
    if (first.length === 0) this.close(turn);
    else if (turn.following.length > 0) this.waiting.set(turn, emit);
    this.watch();
  }

  released(delivery: Delivery, written: Outcome | undefined): void {
    const turn = this.byMessage.get(delivery);
    if (!turn) return;
    this.byMessage.delete(delivery);
    turn.open.delete(delivery);
    const hasLeftLine = LEAVES_LINE.has(written?.kind);
    if (hasLeftLine) this.notePace(turn);
    else turn.lookAgain();
    if (turn.open.size > 0) {
      const restGoesOn = () => [...turn.open].every(({ hasEnded }) => !hasEnded);
      if (written?.kind === 'giveBack' && restGoesOn()) this.onPartGivenBack(delivery.record.key!);
      return;
    }

    const emit = this.waiting.get(turn);
    const goesOn = hasLeftLine && !turn.delivery.isLost && !this.hasWaitedOut(turn);
    if (!emit || !goesOn) return this.close(turn);
    const next = turn.following.shift()!;
    if (turn.following.length === 0) this.waiting.delete(turn);
    this.open(turn, next);
    emit([[next]]);
  }

  withdraw(): void {
    for (const turn of this.waiting.keys()) this.giveBack(turn);
  }

  private open(turn: Turn, delivery: Delivery): void {
    this.byMessage.set(delivery, turn);
    turn.open.add(delivery);
    turn.emittedAt = this.clock.elapsed();
  }

  /** The turn ends only when all that it gives back is written, so that the next holder finds it visible. */
  private close(turn: Turn): void {
    if (turn.following.length > 0) this.giveBack(turn);
    else this.topic.settle(turn.delivery, turn.outcomeAt(this.clock.now()));
  }

  private giveBack(turn: Turn): void {
    const back = turn.following.splice(0);
    this.waiting.delete(turn);
    for (const delivery of back) this.open(turn, delivery);
    for (const delivery of back) this.topic.settle(delivery, GIVE_BACK);
    if (this.waiting.size > 0) return;
    this.timer?.cancel();
    this.timer = undefined;
  }

  private notePace({ emittedAt }: Turn): void {
    const took = this.clock.elapsed() - emittedAt;
    const { time, streak } = this.pace;
    if (took > AHEAD.horizon) this.pace = { time: Infinity, streak: 0 };
    else this.pace = { time: smooth(time, took), streak: streak + 1 };
  }

  private hasWaitedOut({ takenAt }: Turn): boolean {
    return this.clock.elapsed() - takenAt >= AHEAD.maxWait;
  }

  private watch(): void {
    if (this.waiting.size === 0) return;
    this.timer ??= this.clock.after(AHEAD.maxWait / 4, () => {
      this.timer = undefined;
      for (const turn of this.waiting.keys()) if (this.hasWaitedOut(turn)) this.giveBack(turn);
      this.watch();
    });
  }
}
