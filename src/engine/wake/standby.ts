// How the cost of a message stays the same however many processes could run it.
//
// Every process begins by listening for wake-ups, so all of them race for each message. That is
// cheapest while messages are rare. When they come often:
//
// 1. A process that has lost a race reads the cell of its topics (watcher-cell.ts). If the cell
//    names nobody, the process writes its own name there, and is the watcher.
// 2. The others stand by. They get no wake-ups and wait for no due time. They only look, a little
//    more than once a second, for a message that the watcher has left waiting.
// 3. A process that sees such a message claims it, which brings every process into a burst. It then
//    names itself in the cell and listens again, unless another has only just done so. That covers
//    a watcher that is killed, frozen or full.
// 4. A process that uses half of its slots keeps listening, but resigns as the watcher. The first
//    process that reads the cell then joins it, before any message has to wait for a slot.
// 5. The watcher renews the cell only while messages keep coming. When its term ends, every
//    process listens again, so an idle fleet neither polls nor writes.
//
// The cell is only a hint. No claim depends on it, and a process that cannot read it listens.
import { atMost } from '../../core/deadline.js';
import type { Shared } from '../shared.js';
import { WatcherCell, TERM } from './watcher-cell.js';
import { SlotUse } from './slot-use.js';

/** The milliseconds between two looks. With the claim that follows, that is less than a second. */
const LOOK_EVERY = { min: 750, max: 900 };
/**
 * A message that has been due for this many milliseconds has been left waiting. With a short time,
 * a slow database would bring all processes into races, which would make it slower still.
 */
export const LEFT_WAITING = 700;
/**
 * Messages come often if this process has tried for `tries` of them within `within` milliseconds.
 * Below that rate, racing for each costs less than the looks would.
 */
const OFTEN = { tries: 4, within: 6_000 };
/** The least milliseconds between two reads of the cell, by the role of the process. */
const READ_EVERY = { racing: 1_000, watcher: 2_000, standingBy: 5_000, alone: 5_000 };
const RENEW_AFTER = 10_000;
/** A new watcher is not replaced for this long, so that one process takes over and not all. */
const KEEP_WATCHER_FOR = 3_000;
/** The longest that a shutdown waits for a request about the cell. */
const MAX_WAIT = 1_000;

/** Decides whether this process listens for wake-ups, or stands by while another listens. */
export class Standby {
  /** When to look for messages that were left waiting. It is `Infinity` unless standing by. */
  lookAt = Infinity;
  private cell?: WatcherCell;
  private readonly slotUse = new SlotUse();
  /** The times of the latest tries, by `Clock.elapsed`. */
  private readonly tries: number[] = [];
  private hasLost = false;
  private mayTakeOver = false;
  /** The topics in which the latest look found a message that was left waiting. */
  private leftWaiting = new Set<string>();
  private startedAt = 0;
  private readAt = 0;
  private reviewing?: Promise<void>;

  /** `onChange` is called when the process has begun or ceased to stand by. */
  constructor(
    private readonly shared: Shared,
    private readonly onChange: () => void,
  ) {}

  get isOn(): boolean {
    return this.lookAt < Infinity;
  }

  /**
   * Records that this process has tried for the due messages of a topic, and whether it got any.
   */
  tried(topic: string, hasWon: boolean): void {
    this.tries.push(this.shared.clock.elapsed());
    if (this.tries.length > OFTEN.tries) this.tries.shift();
    this.hasLost ||= !hasWon;
    if (hasWon && this.leftWaiting.delete(topic)) this.mayTakeOver = true;
  }

  /** Takes the result of a look that began at `began`. Returns the topics that must be claimed. */
  looked(dueTimes: ReadonlyMap<string, number>, began: number): [string, number][] {
    if (!this.isOn) return [];
    const now = this.shared.clock.now();
    const left = [...dueTimes].filter(([, visibleAt]) => visibleAt <= began - LEFT_WAITING);
    this.leftWaiting = new Set(left.map(([topic]) => topic));
    let next = began + randomInterval();
    for (const [topic, visibleAt] of dueTimes) {
      // A message that has only just fallen due must not wait for a whole interval more.
      if (!this.leftWaiting.has(topic)) next = Math.min(next, visibleAt + LOOK_EVERY.max);
    }
    // On a slow database, looks must leave time for claims.
    this.lookAt = Math.max(next, now + (now - began));
    return left;
  }

  /**
   * Reads or writes the cell in the background, if there is a reason to. `slotShare` is the share
   * of the slots that is in use. `isListening` is whether wake-ups are being received.
   */
  update(slotShare: number, isListening: boolean): void {
    const { clock, requests, routes } = this.shared;
    // A test on a fake clock expects each message at its exact time, whichever app it closes.
    if (clock.isFake || !requests.storage.supports.extension) return;
    const elapsed = clock.elapsed();
    this.slotUse.note(slotShare, elapsed);
    if (!this.cell || this.cell.topics !== routes.topics()) {
      this.stop();
      this.cell = new WatcherCell(requests, routes.topics());
      this.startedAt = clock.now();
    }
    const { cell } = this;
    if (this.reviewing || !this.needsReview(cell, elapsed, isListening)) return;
    this.inBackground(() => this.review(cell));
  }

  /** Ceases to stand by, and resigns if this process is the watcher. */
  stop(): void {
    const { cell, reviewing } = this;
    this.cell = undefined;
    this.mayTakeOver = false;
    this.listen();
    if (!cell || !(reviewing || this.isWatcher(cell))) return;
    this.inBackground(async () => {
      await reviewing;
      if (this.isWatcher(cell)) await cell.write(null);
    });
  }

  private needsReview(cell: WatcherCell, elapsed: number, isListening: boolean): boolean {
    const age = this.ageOf(cell);
    if (this.mayTakeOver) return true;
    if (this.isOn) return elapsed >= this.readAt || age >= TERM;
    if (elapsed < this.readAt) return false;
    const isLoaded = this.slotUse.isLoaded(elapsed);
    const isOften = this.tries.length === OFTEN.tries && elapsed - this.tries[0]! <= OFTEN.within;
    if (this.isWatcher(cell)) return isLoaded || (isOften && (this.hasLost || age >= RENEW_AFTER));
    return isListening && isOften && this.hasLost && !isLoaded;
  }

  private async review(cell: WatcherCell): Promise<void> {
    const { clock, tokens } = this.shared;
    const { mayTakeOver } = this;
    this.mayTakeOver = false;
    this.hasLost = false;
    // If a request below fails, this sets the pace of the next try.
    this.readAt = clock.elapsed() + READ_EVERY.alone;
    await cell.read();
    if (!cell.appointment && !mayTakeOver) {
      // The term has ended, so messages have become rare.
      if (this.isOn) return this.listen();
      if (!(await cell.hasOtherWorkers())) return;
    }
    if (cell !== this.cell) return;

    const isLoaded = this.slotUse.isLoaded(clock.elapsed());
    const age = this.ageOf(cell);
    if (this.isWatcher(cell)) {
      if (isLoaded) await cell.write(null);
      else if (age >= RENEW_AFTER) await cell.write(tokens.origin);
    } else if (!cell.appointment?.watcher || (mayTakeOver && age >= KEEP_WATCHER_FOR)) {
      if (!isLoaded) await cell.write(tokens.origin);
    }
    if (cell === this.cell) this.assumeRole(cell, isLoaded);
  }

  private assumeRole(cell: WatcherCell, isLoaded: boolean): void {
    const elapsed = this.shared.clock.elapsed();
    const { appointment } = cell;
    // A cell from before this process began may name its own predecessor, which has crashed.
    const hasOtherWatcher =
      appointment?.watcher && !this.isWatcher(cell) && appointment.writtenAt >= this.startedAt;
    if (hasOtherWatcher && !isLoaded) {
      // The reads are spread out, so that some process soon sees it if the watcher resigns.
      this.readAt = elapsed + READ_EVERY.standingBy * (0.5 + Math.random());
      return this.standBy();
    }
    this.readAt = elapsed + (this.isWatcher(cell) ? READ_EVERY.watcher : READ_EVERY.racing);
    this.listen();
  }

  private isWatcher(cell: WatcherCell): boolean {
    return cell.appointment?.watcher === this.shared.tokens.origin && this.ageOf(cell) < TERM;
  }

  /** Returns the milliseconds since the cell was written. An empty cell counts as very old. */
  private ageOf({ appointment }: WatcherCell): number {
    return this.shared.clock.now() - (appointment?.writtenAt ?? 0);
  }

  private standBy(): void {
    if (this.isOn) return;
    this.lookAt = this.shared.clock.now() + Math.ceil(Math.random() * LOOK_EVERY.max);
    this.onChange();
  }

  private listen(): void {
    if (!this.isOn) return;
    this.lookAt = Infinity;
    this.leftWaiting.clear();
    this.tries.length = 0;
    this.onChange();
  }

  /** An error is not reported here. The requests that store and deliver report an outage. */
  private inBackground(work: () => Promise<void>): void {
    const reviewing = work()
      .catch(() => this.listen())
      .then(() => {
        if (this.reviewing === reviewing) this.reviewing = undefined;
      });
    this.reviewing = reviewing;
    this.shared.background.track(atMost(MAX_WAIT, reviewing));
  }
}

function randomInterval(): number {
  return Math.round(LOOK_EVERY.min + Math.random() * (LOOK_EVERY.max - LOOK_EVERY.min));
}
