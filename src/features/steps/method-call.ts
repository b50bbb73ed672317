import { EMPTY } from 'rxjs';
import type { CallWrapper } from '../../handlers/call-wrapper.js';

/** How a function ended. The error is wrapped, because a handler can throw `undefined`. */
export type CallEnd = { threw: false } | { threw: true; error: unknown };

/** Follows the handler's method inside its interceptors, and can end the call for them early. */
export class MethodCall implements CallWrapper {
  /** How the method's latest run has ended. An interceptor may run it more than once. */
  end?: CallEnd;
  runCount = 0;
  isCutShort = false;
  private readonly open = new Set<(value: unknown) => void>();

  /** With `hidesEnd`, the interceptors do not see the method end, and wait until `cutShort`. */
  constructor(
    private readonly onEnd: () => void,
    private readonly hidesEnd = false,
  ) {}

  call(method: () => unknown): Promise<unknown> {
    if (this.isCutShort) return Promise.resolve(EMPTY);
    this.runCount++;
    this.end = undefined;
    return new Promise((resolve) => {
      this.open.add(resolve);
      const result = (async () => await method())();
      const finish = (end: CallEnd) => {
        this.end = end;
        this.onEnd();
        if (!this.hidesEnd && this.open.delete(resolve)) resolve(result);
      };
      result.then(
        () => finish({ threw: false }),
        (error: unknown) => finish({ threw: true, error }),
      );
    });
  }

  /**
   * Ends the call for the interceptors. Nest subscribes to an Observable that a method returns, so
   * with an empty one they see the call complete with no value.
   */
  cutShort(): void {
    if (this.open.size > 0) this.isCutShort = true;
    for (const resolve of this.open) resolve(EMPTY);
    this.open.clear();
  }
}
