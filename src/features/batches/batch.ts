import { NOT_TAKEN } from '../../core/handler-errors.js';
import { fromPayload } from '../../core/message/payload.js';
import type { Run } from '../../engine/feature.js';
import type { BatchItem, DeliveryContext } from '../../engine/route.js';

/** Runs `work`, and commits the acks of the runs that it gives together with what it wrote. */
export type Enclose = (
  runs: Run[],
  work: (added?: Partial<DeliveryContext>) => Promise<Run[]>,
) => Promise<unknown>;

/** One call of a batch handler. Each message has a run of its own, which ends as that call says. */
export class Batch {
  private readonly runs: Run[] = [];
  private readonly messages: object[] = [];
  private readonly nacks = new Map<Run, unknown>();
  private called = false;
  /** After the runs that start in this turn have joined. */
  private readonly ended = Promise.resolve().then(() => this.call());

  constructor(private readonly enclose: Enclose | undefined) {
    this.ended.catch(() => undefined);
  }

  /** Resolves to ack, and rejects to nack. */
  async join(run: Run): Promise<void> {
    // eslint-disable-next-line @typescript-eslint/only-throw-error
    if (this.called) throw NOT_TAKEN;
    // One that the handler cannot take ends here, alone.
    const message = messageOf(run);
    this.runs.push(run);
    this.messages.push(message);
    await this.ended.catch((error) => {
      if (!this.nacks.has(run)) throw error;
    });
    if (this.nacks.has(run)) throw this.nacks.get(run);
  }

  private async call(): Promise<void> {
    const { runs, nacks } = this;
    this.called = true;
    if (runs.length === 0) return;
    const { route, delivery } = runs[0]!;
    const work = async (added?: Partial<DeliveryContext>) => {
      // A transaction may be tried again, and then starts from what is stored.
      const messages = this.messages.length > 0 ? this.messages.splice(0) : runs.map(messageOf);
      const own = new Map<Run, unknown>();
      nacks.clear();
      const items = runs.map((run, index): BatchItem<object> => ({
        message: messages[index]!,
        context: Object.assign(run.delivery.context(), added),
        nack: (error = new Error('The handler nacked this message.')) =>
          void (own.has(run) || own.set(run, error)),
      }));
      try {
        await route.batch!.deliver(items);
      } finally {
        if (delivery.record.key === undefined)
          for (const [run, error] of own) nacks.set(run, error);
      }
      if (own.size > nacks.size) throw [...own.values()][0];
      return runs.filter((run) => !nacks.has(run));
    };
    await (route.transactional ? this.enclose!(runs, work) : work());
  }
}

function messageOf({ route, delivery }: Run): object {
  return route.batch!.read(fromPayload(delivery.record.payload!));
}
