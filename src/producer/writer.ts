import type { Deadline } from '../core/deadline.js';
import { Callers, type Caller } from '../requests/callers.js';
import { NO_LEASE, type LaneHandler, type LaneItem } from '../requests/lane-handler.js';
import { Lane } from '../requests/lane.js';
import type { Requests } from '../requests/requests.js';
import type { StorageAdapter } from '../storage/adapter.js';
import type { Freed } from '../storage/extension.js';
import type { Put } from '../storage/storage.js';
import { endSchedule, type WriteResult } from './end-schedule.js';
import { IdOrder } from './id-order.js';
import type { Lines } from './lines.js';
import { beginAt, type Write } from './store-request.js';

/**
 * A batch of writes may weigh 1,000 (`MAX_WEIGHT`), so this weight limits it to 100 removes. It is
 * kept that small because MongoDB deletes the records of a batch one by one.
 */
const REMOVE_WEIGHT = 10;
/** Ending a schedule needs a read and then a remove, so each gets a batch of its own. */
const END_SCHEDULE_WEIGHT = Infinity;

/** One caller's store or remove, on its way through a lane. */
interface QueuedWrite<T, R> extends LaneItem {
  id: string;
  /** The `Write` of a store, or the `Freed` callback of a remove. */
  input: T;
  caller: Caller<R>;
  /** How many tries the backend has not finished yet, including those that have timed out. */
  inFlight: number;
  /** Called when `inFlight` drops to 0, to let the next write of this id start. */
  onTriesEnded?: () => void;
  /** Queues the write again if `result` asks for another `Beginning`. Returns whether it did. */
  resendIfAsked?: (result: R) => boolean;
}

type Send<T, R> = (
  storage: StorageAdapter,
  items: QueuedWrite<T, R>[],
  deadline: Deadline,
) => Promise<R[]>;

type PutLane = Lane<QueuedWrite<Write, WriteResult>, WriteResult>;
type Size = 'single' | 'bulk';

/**
 * Sends the stores and removes that have no session through lanes, which batch them. It keeps the
 * writes of one id in the order of their calls.
 */
export class Writer {
  private readonly order: IdOrder;
  private readonly storing: Callers;
  private readonly removing: Callers;
  /** There are two lanes, so that a single store does not wait behind a large `storeMany`. */
  private readonly puts: Record<Size, PutLane>;
  /** The messages of one key must be written in order, so these lanes send one batch at a time. */
  private readonly keyedPuts: Record<Size, PutLane>;
  /**
   * For each key with unfinished stores, their lane and their number. Further stores of the key use
   * the same lane, so that they cannot overtake.
   */
  private readonly keys = new Map<string, { lane: PutLane; count: number }>();
  private readonly ends: PutLane;
  private readonly removes: Lane<QueuedWrite<Freed, boolean>, boolean>;

  constructor(
    private readonly requests: Requests,
    lines: Lines,
  ) {
    const { clock } = requests;
    this.order = new IdOrder(requests.timeout);
    this.storing = new Callers(requests);
    this.removing = new Callers(requests);
    const put: Send<Write, WriteResult> = (storage, items, deadline) =>
      storage.put(items.map(toPut), clock.now(), undefined, deadline);
    this.puts = {
      single: this.createLane('store a message', this.storing, put),
      bulk: this.createLane('store many messages', this.storing, put),
    };
    const putKeyed: typeof put = (storage, items, deadline) =>
      lines.withPlaces(
        items.map(({ input }) => input.record),
        () => put(storage, items, deadline),
      );
    this.keyedPuts = {
      single: this.createLane('store a message with a key', this.storing, putKeyed, true),
      bulk: this.createLane('store many messages with keys', this.storing, putKeyed, true),
    };
    this.ends = this.createLane(
      'end a schedule',
      this.storing,
      async (storage, [item], deadline) => [
        await endSchedule(storage, item!.input, clock.now(), { deadline }),
      ],
    );
    this.removes = this.createLane('remove a message', this.removing, (storage, items, deadline) =>
      storage.remove(
        items.map(({ id }) => id),
        undefined,
        deadline,
        freedFor(items),
        clock.now(),
      ),
    );
  }

  get busy(): boolean {
    return this.storing.busy || this.removing.busy;
  }

  async idle(): Promise<void> {
    while (this.busy) await Promise.all([this.storing.idle(), this.removing.idle()]);
  }

  /** Stores one write. It never rejects: an error is returned as the action `'fail'`. */
  write(write: Write, size: Size): Promise<WriteResult> {
    const { key } = write.record;
    if (key === undefined) return this.send(write, this.puts[size]);
    const pending = this.keys.get(key) ?? { lane: this.keyedPuts[size], count: 0 };
    this.keys.set(key, pending);
    pending.count++;
    return this.send(write, pending.lane).finally(() => {
      pending.count--;
      if (pending.count === 0) this.keys.delete(key);
    });
  }

  private send(write: Write, lane: PutLane): Promise<WriteResult> {
    return new Promise((resolve) => {
      const { id } = write.record;
      const caller = this.storing.add(resolve, (error) => resolve({ action: 'fail', error }));
      const add = () => {
        const weight = write.ended ? END_SCHEDULE_WEIGHT : write.weight;
        const item = {
          id,
          input: write,
          caller,
          weight,
          tries: 0,
          inFlight: 0,
          resendIfAsked,
        };
        (write.ended ? this.ends : lane).add(item);
      };
      const resendIfAsked = (result: WriteResult) => {
        // `'beginElsewhere'` is about time: nothing was written, because the record must start with
        // the times in `instead`, which follow from the record that it replaces.
        if (result.action !== 'beginElsewhere') return false;
        beginAt(write, result.instead);
        add();
        return true;
      };
      // No other call knows a generated id yet, so there is no earlier write to wait for.
      if (write.fresh) add();
      else this.order.enter(id, caller, add);
    });
  }

  /** Deletes one record, and returns whether it existed. `freed` is called with its ties. */
  remove(id: string, freed: Freed): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const caller = this.removing.add(resolve, reject);
      const item = { id, input: freed, caller, weight: REMOVE_WEIGHT, tries: 0, inFlight: 0 };
      this.order.enter(id, caller, () => this.removes.add(item));
    });
  }

  private createLane<T, R>(
    action: string,
    callers: Callers,
    send: Send<T, R>,
    inOrder = false,
  ): Lane<QueuedWrite<T, R>, R> {
    const { order, requests } = this;
    const leave = (item: QueuedWrite<T, R>, succeeded: boolean) => {
      if (item.inFlight > 0) item.onTriesEnded = order.leaveLater(item.id, item.caller);
      else order.leave(item.id, succeeded);
    };
    const keeps = (item: QueuedWrite<T, R>) => {
      if (!item.caller.waits) leave(item, false);
      return item.caller.waits;
    };
    const laneHandler: LaneHandler<QueuedWrite<T, R>, R> = {
      action,
      inOrder,
      async send(storage, items, deadline) {
        for (const item of items) item.inFlight++;
        try {
          return await send(storage, items, deadline);
        } finally {
          for (const item of items) {
            item.inFlight--;
            if (item.inFlight === 0) item.onTriesEnded?.();
          }
        }
      },
      // No record has the id `NO_LEASE.id`, so this tests the database and deletes nothing.
      probe: (storage, deadline) => storage.remove([NO_LEASE.id], undefined, deadline),
      isWanted: keeps,
      onBatchError: (error) => {
        callers.cause = error;
      },
      done: (item, result) => {
        if (item.resendIfAsked?.(result)) return;
        callers.progressed();
        item.caller.answer(result);
        leave(item, true);
      },
      // An outage or a refusal rejects the caller at once. A write that has timed out or met a lock
      // is retried until the caller has waited for `requestTimeout`.
      failed: (item, { kind, error }) => {
        item.caller.cause = error;
        if (kind === 'outage' || kind === 'refused') item.caller.refuse(error);
        else order.refuseOverdue(item.id, item.caller, error);
        return keeps(item);
      },
    };
    return new Lane(requests, laneHandler);
  }
}

/** An earlier try may have been applied, so a retry cannot assume that its id is unused. */
function toPut({ input, tries }: QueuedWrite<Write, WriteResult>): Put {
  return tries > 1 ? { ...input, fresh: false, repeated: true } : input;
}

/**
 * Returns the `Freed` callback for a batch of removes. It passes a record's ties to the caller that
 * removed the record, or to every caller if the backend does not say which record they belong to.
 */
function freedFor(items: QueuedWrite<Freed, boolean>[]): Freed {
  return (ties) => {
    for (const { id, input: freed } of items) {
      if (id === (ties.id ?? id)) freed(ties);
    }
  };
}
