import { PitstopError } from '../core/errors.js';
import type { Requests } from '../requests/requests.js';

/**
 * Checks once that the database lets this process deliver. Without the check, a process that may
 * claim a message but not ack it would run that message again after each lease.
 */
export class RightsCheck {
  private isDone = false;
  private running?: Promise<void>;

  /** `duties` says what the process has been set up to do. An open listener is a handler too. */
  constructor(
    private readonly requests: Requests,
    private readonly duties: () => { hasHandlers: boolean; keepsHistory: boolean },
  ) {}

  get isNeeded(): boolean {
    return !this.isDone && this.requests.storage.supports.checkRights && this.duties().hasHandlers;
  }

  /** Rejects only if a right is missing. Concurrent callers resume in the order of their calls. */
  run(): Promise<void> {
    this.running ??= this.check().finally(() => {
      this.running = undefined;
    });
    return this.running;
  }

  private async check(): Promise<void> {
    const { keepsHistory } = this.duties();
    try {
      await this.requests.send((storage, deadline) => storage.checkRights(keepsHistory, deadline));
    } catch (error) {
      // The requests that deliver report an outage.
      if (error instanceof PitstopError && error.code === 'PITSTOP_SETUP') throw error;
    }
    this.isDone = true;
  }
}
