import type { Clock, Timer } from '../../core/clock.js';
import type { Payload } from '../../core/message/bson.js';
import { TokenBucket } from '../../core/token-bucket.js';

/** A handler's progress is written at once this many times, and then four times a second. */
const PACE = { burst: 5, interval: 250 };

/**
 * Merges the progress values of one delivery into a few writes a second. It writes one value at a
 * time, and always the latest.
 */
export class ProgressMerger {
  private readonly pace = new TokenBucket(PACE.burst, PACE.interval);
  private unwritten?: Payload;
  private timer?: Timer;

  /** `write` must make its writes in the order of its calls. Its errors are ignored. */
  constructor(
    private readonly clock: Clock,
    private readonly write: (report: Payload) => Promise<unknown>,
  ) {}

  /** Resolves when the value is written, or at once if `PACE` delays its write. */
  report(report: Payload): Promise<unknown> {
    this.unwritten = report;
    if (this.timer) return Promise.resolve();
    const delay = this.pace.delay(this.clock.elapsed());
    if (delay === 0) return this.flush();
    this.timer = this.clock.after(Math.ceil(delay), () => {
      void this.flush();
    });
    return Promise.resolve();
  }

  /** Writes the value that is waiting, if there is one. It never rejects. */
  flush(): Promise<unknown> {
    const { unwritten } = this;
    this.drop();
    if (!unwritten) return Promise.resolve();
    this.pace.spend(this.clock.elapsed());
    return this.write(unwritten).catch(() => undefined);
  }

  drop(): void {
    this.timer?.cancel();
    this.timer = undefined;
    this.unwritten = undefined;
  }
}
