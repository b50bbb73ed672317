import { clearTimeout, setTimeout } from 'node:timers';
import { MAX_TIMER } from '../core/clock.js';
import { parseLength } from '../core/input/values.js';
import type { Duration } from '../core/schedule/duration.js';
import type { Engine } from '../engine/engine.js';
import type { StorageHealth } from '../requests/storage-health.js';
import type { UnattendedTopics } from './unattended.js';

export type PitstopHealth = {
  status: 'up' | 'down';
  /** `'stopped'` is no fault: the process may only store. */
  loop: 'running' | 'stopped' | 'stalled';
  /** Why it is down. */
  message?: string;
  /** A warning: topics with overdue messages that no process is taking. */
  unattended?: string[];
};

/** For `@nestjs/terminus`: `health.check([() => indicator.check('pitstop')])`. */
export class PitstopHealthIndicator {
  /** @internal */
  constructor(
    private readonly engine: Engine,
    private readonly storageHealth: StorageHealth,
    private readonly unattended: UnattendedTopics,
  ) {}

  /**
   * Down when the storage does not answer within `timeout` (3 seconds), when this process's own
   * requests have failed or hung for a minute, or when the loop has stalled.
   */
  async check<K extends string = 'pitstop'>(
    key = 'pitstop' as K,
    { timeout = '3s' }: { timeout?: Duration } = {},
  ): Promise<Record<K, PitstopHealth>> {
    const health = await this.examine(Math.min(MAX_TIMER, parseLength(timeout, 'timeout', 1)));
    return { [key]: health } as Record<K, PitstopHealth>;
  }

  private async examine(timeout: number): Promise<PitstopHealth> {
    const loop = this.engine.state;
    const stall = this.storageHealth.stall();
    if (stall) return { status: 'down', loop, message: stall.message };
    let timer: NodeJS.Timeout | undefined;
    const silence = new Promise<never>((_, reject) => {
      timer = setTimeout(
        reject,
        timeout,
        new Error(`The storage did not answer within ${timeout} ms.`),
      );
    });
    try {
      const unattended = await Promise.race([this.unattended.check(), silence]);
      if (loop === 'stalled')
        return { status: 'down', loop, message: 'The leasing loop has stalled.' };
      return { status: 'up', loop, ...(unattended.length > 0 && { unattended }) };
    } catch (error) {
      return { status: 'down', loop, message: (error as Error).message };
    } finally {
      clearTimeout(timer);
    }
  }
}
