import { memoize } from '../../core/schedule/memoize.js';
import { digestOf } from '../../core/unique.js';
import type { Delivery } from '../../engine/delivery.js';
import type { StepDetails } from '../../handlers/step-context.js';

/** The step, or the undo of a step, that is being tried. */
export interface TryTarget {
  name: string;
  isUndo: boolean;
}

/** Most messages of a topic have the same steps, so each name is hashed only once. */
const digestOfName = memoize(1_000, (name) => digestOf(name));

/** What the function of a step or an undo is given for one try. */
export class TryDetails implements StepDetails {
  /**
   * `signal` is an own property, so that spreading the details keeps it. All instances share this
   * one getter, because V8 is much slower with objects that each have their own.
   */
  static readonly #signalProperty = {
    enumerable: true,
    get(this: TryDetails) {
      // The signal is created only if it is read, because `CancelPoller` then makes requests.
      const timeout = this.#timeout ? [this.#timeout.signal] : [];
      this.#signal ??= AbortSignal.any([this.#delivery.signal, ...timeout]);
      return this.#signal;
    },
  };

  readonly deliveryKey: string;
  readonly attempt: number;
  declare readonly signal: AbortSignal;
  readonly #delivery: Delivery;
  readonly #timeout?: AbortController;
  #signal?: AbortSignal;

  constructor(delivery: Delivery, target: TryTarget, attempt: number, timeout?: AbortController) {
    const suffix = target.isUndo ? ':undo' : '';
    this.deliveryKey = `${delivery.version}:${digestOfName(target.name)}${suffix}`;
    this.attempt = attempt;
    this.#delivery = delivery;
    this.#timeout = timeout;
    Object.defineProperty(this, 'signal', TryDetails.#signalProperty);
  }
}
