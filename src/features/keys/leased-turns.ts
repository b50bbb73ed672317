import type { Clock, Timer } from '../../core/clock.js';
import type { Delivery, Job } from '../../engine/delivery.js';
import { GIVE_BACK, type Outcome } from '../../engine/outcome.js';
import { smooth } from '../../engine/run/topic-queue.js';
import type { Emit, TopicControls } from '../../engine/source.js';
import type { KeyRates, Reservation } from './key-rates.js';
import type { Turn } from './turn.js';

/**
 * The limits on leasing messages ahead under a turn. A message is leased ahead only if it is
 * expected to start within `horizon` ms, and is given back if it has not started after `maxWait`
 * ms. One turn leases at most `most` messages, and all turns of the topic together about `inAll`.
 */
const AHEAD = { horizon: 500, maxWait: 1_000, most: 100, inAll: 2_000 };
/** After these outcomes a message is deleted. `set` is that of an orphan, which is dropped. */
const LEAVES_LINE = new Set<Outcome['kind'] | undefined>(['ack', 'expired', 'set']);

/**
 * Tracks the turns of one topic that this process holds. It emits each message that was leased
 * ahead once the ack of the previous one is written, and settles a turn when all its messages are
 * released.
 */
export class LeasedTurns {
  /** The turn of each message that is in a `Turn.unreleased`. */
  private readonly byMessage = new Map<Delivery, Turn>();
  /** The turns that have `following` messages, each with the function that emits those. */
  private readonly waiting = new Map<Turn, Emit>();
  /**
   * The moving average of the time from emitting a message until its ack is written, and how many
   * messages in a row took no longer than `AHEAD.horizon`.
   */
  private pace = { time: Infinity, streak: 0 };
  private timer?: Timer;

  constructor(
    private readonly topic: TopicControls,
    private readonly clock: Clock,
    private readonly rates: KeyRates,
    /**
     * Called when part of a key's batch has been given back, while the rest still uses the turn.
     */
    private readonly onPartGivenBack: (key: string, concurrency: number) => void,
  ) {}

  /**
   * Returns how many messages each of `turns` turns may lease. It starts at 1, and grows only as
   * handlers prove to be quick.
   */
  lengthFor(turns: number): number {
    const { time, streak } = this.pace;
    let room = AHEAD.inAll;
    for (const { following } of this.waiting.keys()) room -= following.length;
    const length = Math.min(AHEAD.most, AHEAD.horizon / time, streak, room / turns);
    return Math.max(1, Math.floor(length));
  }

  /**
   * Starts to track a turn. The caller emits the job `first` itself, and `emit` is used for the
   * following messages. If `first` is empty, the turn is finished at once.
   */
  add(turn: Turn, first: Job, emit: Emit): void {
    for (const delivery of first) this.track(turn, delivery);
    if (first.length === 0) this.finish(turn);
    else if (turn.following.length > 0) this.waiting.set(turn, emit);
    this.scheduleWaitCheck();
  }

  /** Returns the reservation that a job must spend, if its key has a rate. */
  reservationOf([first]: Job): Reservation | undefined {
    return this.byMessage.get(first!)?.key.reservation;
  }

  /** Once the whole job of a turn is released, emits its next message or finishes the turn. */
  released(delivery: Delivery, written: Outcome | undefined): void {
    const turn = this.byMessage.get(delivery);
    if (!turn) return;
    this.byMessage.delete(delivery);
    turn.unreleased.delete(delivery);
    const hasLeftLine = LEAVES_LINE.has(written?.kind);
    if (hasLeftLine) this.recordPace(turn);
    else turn.readAgain();
    if (turn.unreleased.size > 0) {
      const isRestUnfinished = () => [...turn.unreleased].every(({ hasEnded }) => !hasEnded);
      if (written?.kind === 'giveBack' && isRestUnfinished()) {
        this.onPartGivenBack(delivery.record.key!, turn.key.perKey!.concurrency);
      }
      return;
    }

    const emit = this.waiting.get(turn);
    const mayContinue = hasLeftLine && !turn.delivery.isLost && !this.hasWaitedTooLong(turn);
    if (!emit || !mayContinue) return this.finish(turn);
    const next = turn.following.shift()!;
    if (turn.following.length === 0) this.waiting.delete(turn);
    this.track(turn, next);
    emit([[next]]);
  }

  /** Gives back all the messages that were leased ahead and have not been emitted. */
  withdraw(): void {
    for (const turn of this.waiting.keys()) this.giveBackFollowing(turn);
  }

  private track(turn: Turn, delivery: Delivery): void {
    this.byMessage.set(delivery, turn);
    turn.unreleased.add(delivery);
    turn.emittedAt = this.clock.elapsed();
  }

  /**
   * Settles a turn, unless it still has following messages. Those are given back first, and
   * `released` calls this again when that is written, so that the turn's next holder finds them
   * due.
   */
  private finish(turn: Turn): void {
    if (turn.following.length > 0) return this.giveBackFollowing(turn);
    const settle = () => this.topic.settle(turn.delivery, turn.outcomeAt(this.clock.now()));
    // The ledger is written first, so that the turn's next holder finds the reservation ended.
    const { reservation } = turn.key;
    if (!reservation || reservation.isReported) settle();
    else this.topic.track(this.rates.report(reservation).then(settle));
  }

  private giveBackFollowing(turn: Turn): void {
    const following = turn.following.splice(0);
    this.waiting.delete(turn);
    for (const delivery of following) this.track(turn, delivery);
    for (const delivery of following) this.topic.settle(delivery, GIVE_BACK);
    if (this.waiting.size > 0) return;
    this.timer?.cancel();
    this.timer = undefined;
  }

  private recordPace({ emittedAt }: Turn): void {
    const took = this.clock.elapsed() - emittedAt;
    const { time, streak } = this.pace;
    if (took > AHEAD.horizon) this.pace = { time: Infinity, streak: 0 };
    else this.pace = { time: smooth(time, took), streak: streak + 1 };
  }

  private hasWaitedTooLong({ leasedAt }: Turn): boolean {
    return this.clock.elapsed() - leasedAt >= AHEAD.maxWait;
  }

  /**
   * While any turn has following messages, regularly gives back those that have waited too long.
   */
  private scheduleWaitCheck(): void {
    if (this.waiting.size === 0) return;
    this.timer ??= this.clock.after(AHEAD.maxWait / 4, () => {
      this.timer = undefined;
      for (const turn of this.waiting.keys()) {
        if (this.hasWaitedTooLong(turn)) this.giveBackFollowing(turn);
      }
      this.scheduleWaitCheck();
    });
  }
}
