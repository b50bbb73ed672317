import type { Clock, Timer } from '../../core/clock.js';
import type { Job } from '../../engine/delivery.js';
import type { Emit } from '../../engine/source.js';

/** A job that has waited this long for a permit is given back, so that any process can run it. */
const MAX_WAIT = 500;

/** How the queue learns of permits, and gets rid of a job that it has kept too long. */
interface Owner {
  /** Returns how many more jobs may be emitted now. */
  usable(): number;
  /** Returns when more permits become usable by themselves, or `Infinity`. */
  moreAt(): number;
  giveBack(job: Job): void;
}

/** The jobs of a limited topic that are claimed, and wait in order for a permit. */
export class JobsAhead {
  private readonly queue: { job: Job; emit: Emit; until: number }[] = [];
  private timer?: Timer & { at: number };

  constructor(
    private readonly clock: Clock,
    private readonly owner: Owner,
  ) {}

  get length(): number {
    return this.queue.length;
  }

  add(jobs: Job[], emit: Emit): void {
    const until = this.clock.now() + MAX_WAIT;
    for (const job of jobs) this.queue.push({ job, emit, until });
    this.emitReady();
  }

  /** Emits as many jobs as there are usable permits, and gives back those that waited too long. */
  emitReady(): void {
    const { queue, owner, clock } = this;
    while (queue[0] && owner.usable() > 0) {
      const { job, emit } = queue.shift()!;
      emit([job]);
    }
    while (queue[0] && queue[0].until <= clock.now()) owner.giveBack(queue.shift()!.job);
    this.emitReadyAt(queue[0] ? Math.min(queue[0].until, owner.moreAt()) : Infinity);
  }

  giveBackAll(): void {
    for (const { job } of this.queue.splice(0)) this.owner.giveBack(job);
    this.emitReadyAt(Infinity);
  }

  private emitReadyAt(at: number): void {
    if (at === (this.timer?.at ?? Infinity)) return;
    this.timer?.cancel();
    this.timer = undefined;
    if (at === Infinity) return;
    const timer = this.clock.after(at - this.clock.now(), () => {
      this.timer = undefined;
      this.emitReady();
    });
    this.timer = { at, cancel: () => timer.cancel() };
  }
}
