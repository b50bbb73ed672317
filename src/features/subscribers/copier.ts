import { backoff } from '../../core/retry.js';
import { copyTopicOf } from '../../core/message/subscriber.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Engine } from '../../engine/engine.js';
import { ACK, GIVE_BACK, type Outcome } from '../../engine/outcome.js';
import type {
  CommitHook,
  Ending,
  JobHandler,
  Middleware,
  OutcomeRule,
  Scope,
  StartGuard,
} from '../../engine/pipeline.js';
import { claimLimit } from '../../engine/run/start-checks.js';
import type { Requests } from '../../requests/requests.js';
import type { Settlement } from '../../storage/storage.js';
import { putDerived } from '../put-derived.js';
import { Transactional } from '../transactions/transactional.js';
import { putOffUntilNextRead, readAfterClaim } from './read-after-claim.js';
import type { StoredSubscription, SubscriptionList } from './subscription-list.js';
import { toCopy } from './to-copy.js';

const RETRY = { delay: 500, maxDelay: 30_000 };
/** The most bytes of copies in one transaction. MongoDB aborts one that crowds its cache. */
const MAX_BYTES = 8 * 2 ** 20;

/**
 * Delivers the originals of a topic with subscribers. Its handler only acks them, and its commit
 * hook stores their copies with those acks.
 *
 * Where the backend has transactions, the copies and the acks commit together. Otherwise a crash
 * between them would store a copy again that has already run, and a transactional subscriber would
 * commit twice. A backend without transactions has no such subscriber, and stores the copies first.
 */
export class Copier implements StartGuard, OutcomeRule, CommitHook {
  private readonly transactional?: Transactional;
  private running = 0;
  /** The subscribers that were stored when each original had been claimed. */
  private readonly subscribers = new WeakMap<Delivery, readonly StoredSubscription[]>();

  /** The storage must be open, because only then is it known whether it has transactions. */
  constructor(
    private readonly requests: Requests,
    private readonly engine: Engine,
    private readonly list: SubscriptionList,
  ) {
    const { transactions } = requests.storage;
    const canTransact = transactions?.runAll !== undefined && !transactions.obstacle;
    if (canTransact) this.transactional = new Transactional(requests, []);
  }

  /** Whether a transaction is open. It runs no code of the app, so the tester waits for it. */
  get isBusy(): boolean {
    return this.running > 0;
  }

  readonly middleware: Middleware = async (run, next) => {
    if (!this.transactional) return next();
    this.running++;
    try {
      return await this.transactional.middleware(run, next);
    } finally {
      this.running--;
    }
  };

  /** Acks the first originals, as many as fit into one transaction, and gives the others back. */
  readonly handler: JobHandler = async ({ job }) => {
    let bytes = 0;
    return job.map((delivery, index) => {
      bytes += delivery.size * this.subscribers.get(delivery)!.length;
      return index === 0 || bytes <= MAX_BYTES ? ACK : GIVE_BACK;
    });
  };

  /** Reads the list after each claim, so that a subscriber that has just booted misses nothing. */
  load(claimed: readonly Delivery[]): Promise<void> | undefined {
    if (claimed.length === 0) return undefined;
    const { list, subscribers, requests } = this;
    return readAfterClaim(list, requests).then((isRead) => {
      if (!isRead) return;
      for (const delivery of claimed) subscribers.set(delivery, list.of(delivery.record.topic));
    });
  }

  check(delivery: Delivery, now: number): Outcome | undefined {
    const subscribers = this.subscribers.get(delivery);
    if (!subscribers) return putOffUntilNextRead(now);
    // With no subscriber left, an ack would lose the message. It is not claimed again, because
    // `Subscribers` takes away the route of its topic.
    return subscribers.length === 0 ? GIVE_BACK : undefined;
  }

  /** An original's `retry` is meant for its copies. The original itself is tried without end. */
  outcome({ attempt }: Delivery, outcome: Outcome): Outcome {
    const { kind } = outcome;
    if (kind !== 'retry' && kind !== 'dead' && kind !== 'exhausted') return outcome;
    const at = this.requests.clock.now() + backoff(RETRY, attempt);
    return { kind: 'retry', error: outcome.error, at };
  }

  /** Keeps the count of attempts within what the original's `retry` allows a claim to run. */
  settlement({ delivery, outcome, settlement }: Ending): Settlement {
    if (outcome.kind !== 'retry') return settlement;
    const { record, pipeline } = delivery;
    const attempts = Math.min(record.attempts, claimLimit(record, pipeline.route.retry) - 1);
    return { ...settlement, progress: { ...settlement.progress!, attempts } };
  }

  before(endings: readonly Ending[], scope: Scope): Promise<void> | undefined {
    const acked = endings.filter(({ outcome }) => outcome.kind === 'ack');
    if (acked.length === 0) return undefined;
    return this.storeCopies(
      acked.map(({ delivery }) => delivery),
      scope,
    );
  }

  after({ delivery, outcome }: Ending): undefined {
    if (outcome.kind !== 'ack') return;
    for (const subscriber of this.subscribers.get(delivery)!) {
      this.engine.wake({ topic: copyTopicOf(subscriber), visibleAt: delivery.record.dueAt });
    }
  }

  private async storeCopies(acked: Delivery[], scope: Scope): Promise<void> {
    const { storage, clock } = this.requests;
    // Only a request in a transaction has no deadline. Outside one, a process that has lost its
    // lease must store no copy, because that could come after later messages of the same key.
    const isInTransaction = !scope.deadline;
    const held = isInTransaction ? undefined : await storage.held(acked, scope.deadline);
    const originals = acked.filter((_, index) => held?.[index] ?? true);
    const now = clock.now();
    const copies = originals.flatMap((original) =>
      this.subscribers.get(original)!.map((subscriber) => toCopy(original, subscriber, now)),
    );
    // A transaction leaves no copy of an original that is still stored, so there is no need to look
    // for one. If that assumption ever fails, the retry has a `lastError`, and does look.
    const areNew =
      scope.session !== undefined && originals.every(({ record }) => !record.lastError);
    await putDerived(storage, copies, now, scope, areNew);
  }
}
