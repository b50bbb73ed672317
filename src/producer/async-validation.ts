import { sameSchedule } from '../core/schedule/schedule.js';
import type { Warn } from '../core/warnings.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import { featureOf, type Write } from './store-request.js';

/** The checks of a write that take waiting. Later calls for its id or its key keep their place behind it. */
export class AsyncValidation {
  private readonly latest = new Map<string, Promise<void>>();

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly warn: Warn,
  ) {}

  /** Gives nothing to wait for in the usual case. */
  check(write: Write): Promise<void> | undefined {
    if (write.warning) this.warn(write.warning);
    if (write.check || write.doubt) return this.checkSlowly(write);
    return this.callLimiter.extend(featureOf(write.record));
  }

  /** Calls `send` once `check` has passed, and the earlier calls for these ids have been sent. */
  after<T>(ids: string[], check: Promise<unknown> | undefined, send: () => Promise<T>): Promise<T> {
    const earlier = this.latest.size === 0 ? [] : ids.flatMap((id) => this.latest.get(id) ?? []);
    if (!check && earlier.length === 0) return send();

    return new Promise((resolve, reject) => {
      const turn = Promise.allSettled([check, ...earlier]).then(async () => {
        await Promise.resolve(check).then(() => void send().then(resolve, reject), reject);
        for (const id of ids) if (this.latest.get(id) === turn) this.latest.delete(id);
      });
      for (const id of ids) this.latest.set(id, turn);
    });
  }

  private async checkSlowly({ check, doubt, record, fresh }: Write): Promise<void> {
    await check?.(this.warn);
    if (doubt) {
      const read = () =>
        this.callLimiter.use('read', 'read the schedule', (storage, _, deadline) =>
          storage.get(record.id, deadline),
        );
      const stored = fresh ? null : (await read())?.schedule;
      if (!stored || !sameSchedule(stored, record.schedule!)) throw doubt;
      this.warn(`${doubt.message} A schedule that is stored with it already goes on as before.`);
    }
    await this.callLimiter.extend(featureOf(record));
  }
}

/** The names under which a write keeps its place. No id holds a NUL. */
export function namesOf({ record: { id, key } }: Write): string[] {
  return key === undefined ? [id] : [id, `\0${key}`];
}
