import { clearTimeout, setTimeout } from 'node:timers';
import { MAX_TIMER } from '../core/clock.js';
import { parseLength } from '../core/input/values.js';
import type { Duration } from '../core/schedule/duration.js';
import type { Engine } from '../engine/engine.js';
import type { StorageHealth } from '../requests/storage-health.js';
import type { UnattendedTopics } from './unattended.js';

export type PitstopHealth = {
  status: 'up' | 'down';
  /** `'stopped'` is not a fault, because a process may only store messages. */
  loop: 'running' | 'stopped' | 'stalled';
  /** The reason, if the status is `'down'`. */
  message?: string;
  /**
   * Topics with overdue messages that no process is delivering. This does not affect the status.
   */
  unattended?: string[];
};

/**
 * A health indicator for `@nestjs/terminus`: `health.check([() => indicator.check('pitstop')])`.
 */
export class PitstopHealthIndicator {
  /** @internal */
  constructor(
    private readonly engine: Engine,
    private readonly storageHealth: StorageHealth,
    private readonly unattended: UnattendedTopics,
  ) {}

  /**
   * Reports `'down'` if the storage does not answer within `timeout` (3 seconds by default), if
   * this process's own requests have failed or hung for a minute, or if the leasing loop has
   * stalled.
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
    const stall = this.storageHealth.findStall();
    if (stall) return { status: 'down', loop, message: stall.message };
    let timer: NodeJS.Timeout | undefined;
    const timedOut = new Promise<never>((_, reject) => {
      timer = setTimeout(
        reject,
        timeout,
        new Error(`The storage did not answer within ${timeout} ms.`),
      );
    });
    try {
      const unattended = await Promise.race([this.unattended.check(), timedOut]);
      if (loop === 'stalled') {
        return { status: 'down', loop, message: 'The leasing loop has stalled.' };
      }
      return { status: 'up', loop, ...(unattended.length > 0 && { unattended }) };
    } catch (error) {
      return { status: 'down', loop, message: (error as Error).message };
    } finally {
      clearTimeout(timer);
    }
  }
}
