import { sameSchedule } from '../core/schedule/schedule.js';
import type { Warn } from '../core/warnings.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import { featureOf, type Write } from './store-request.js';

/**
 * Runs the checks of a write that are asynchronous, such as a class-validator constraint that
 * queries a database. While a write waits for its checks, later calls with the same id or key wait
 * behind it, so that they still reach the storage in the order in which they were made.
 */
export class AsyncValidation {
  /** For each ordering key, a promise that resolves once its latest call is sent or rejected. */
  private readonly latest = new Map<string, Promise<void>>();

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly warn: Warn,
  ) {}

  /** Starts the checks of a write. Returns `undefined` in the usual case that none is needed. */
  check(write: Write): Promise<void> | undefined {
    if (write.warning) this.warn(write.warning);
    if (write.check || write.scheduleError) return this.runChecks(write);
    return this.callLimiter.extend(featureOf(write.record));
  }

  /**
   * Calls `send` once `check` has passed and all earlier calls with any of these ordering keys have
   * been sent. If `check` rejects, so does this call, and `send` is not called.
   */
  after<T>(
    keys: string[],
    check: Promise<unknown> | undefined,
    send: () => Promise<T>,
  ): Promise<T> {
    const earlier = this.latest.size === 0 ? [] : keys.flatMap((key) => this.latest.get(key) ?? []);
    if (!check && earlier.length === 0) return send();

    return new Promise((resolve, reject) => {
      const sent = Promise.allSettled([check, ...earlier]).then(async () => {
        await Promise.resolve(check).then(() => {
          // Later calls wait only until this one is sent, and not for its result.
          send().then(resolve, reject);
        }, reject);
        for (const key of keys) {
          if (this.latest.get(key) === sent) this.latest.delete(key);
        }
      });
      for (const key of keys) this.latest.set(key, sent);
    });
  }

  private async runChecks({ check, scheduleError, record, fresh }: Write): Promise<void> {
    await check?.(this.warn);
    if (scheduleError) {
      const read = () =>
        this.callLimiter.use('read', 'read the schedule', (storage, _, deadline) =>
          storage.get(record.id, deadline),
        );
      const stored = fresh ? null : (await read())?.schedule;
      if (!stored || !sameSchedule(stored, record.schedule!)) throw scheduleError;
      this.warn(
        `${scheduleError.message} A schedule that is stored with it already goes on as before.`,
      );
    }
    await this.callLimiter.extend(featureOf(record));
  }
}

/**
 * Returns the keys by which `AsyncValidation.after` orders a write: its id, and its `key` if it has
 * one. The `key` is prefixed with a NUL, which no id contains, so that the two never collide.
 */
export function orderingKeysOf({ record: { id, key } }: Write): string[] {
  return key === undefined ? [id] : [id, `\0${key}`];
}
