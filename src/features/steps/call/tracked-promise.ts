/**
 * A promise that records whether anything has awaited it. It never causes an unhandled rejection:
 * `StepExecution` fails the call itself if a step that nothing awaited has failed.
 */
export class TrackedPromise<T> extends Promise<T> {
  isAwaited = false;

  static override get [Symbol.species]() {
    return Promise;
  }

  static of<T>(promise: Promise<T>): TrackedPromise<T> {
    const tracked = new TrackedPromise<T>((resolve) => resolve(promise));
    // Handles the rejection without calling the `then` below, which would set `isAwaited`.
    void Promise.prototype.then.call(tracked, undefined, () => undefined);
    return tracked;
  }

  override then<A = T, B = never>(
    onResult?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.isAwaited = true;
    return super.then(onResult, onError);
  }
}

/**
 * Returns a promise that never settles. Each call makes a new one, because a shared promise would
 * keep every handler that awaits it from being garbage collected.
 */
export function never(): Promise<never> {
  return new Promise(() => undefined);
}
