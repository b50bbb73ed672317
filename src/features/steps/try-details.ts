import { setMaxListeners } from 'node:events';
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
      this.#signal ??= combineSignals([this.#delivery.signal, ...timeout]);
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

/**
 * Returns a signal that aborts with the first of `sources`. `AbortSignal.any` would leak: Node
 * keeps its result in memory for as long as that has a listener, and few steps remove theirs.
 */
function combineSignals(sources: AbortSignal[]): AbortSignal {
  const aborted = sources.find((source) => source.aborted);
  if (aborted) return AbortSignal.abort(aborted.reason);
  const controller = new AbortController();
  for (const source of sources) {
    // Each step of a delivery may add a listener, and Node would warn of a leak at the eleventh.
    setMaxListeners(0, source);
    source.addEventListener('abort', () => controller.abort(source.reason));
  }
  return controller.signal;
}
