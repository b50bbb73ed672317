/** A promise that knows whether anything has awaited it. If nothing has, its rejection is silent. */
export class TrackedPromise<T> extends Promise<T> {
  isAwaited = false;

  static override get [Symbol.species]() {
    return Promise;
  }

  static of<T>(promise: Promise<T>): TrackedPromise<T> {
    const watched = new TrackedPromise<T>((resolve) => resolve(promise));
    void Promise.prototype.then.call(watched, undefined, () => undefined);
    return watched;
  }

  override then<A = T, B = never>(
    onResult?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((reason: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.isAwaited = true;
    return super.then(onResult, onError);
  }
}

/** A new one each time, so that what waits for it can be collected. */
export function never(): Promise<never> {
  return new Promise(() => undefined);
}
