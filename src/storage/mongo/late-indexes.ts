import { within, type Deadline } from '../../core/deadline.js';
import type { ConnectionState } from './connection-state.js';
import { createIndexes, surveyIndexes, type Index } from './indexes.js';
import { Messages } from './messages.js';

/**
 * A group of indexes that the boot does not wait for. They are built together, in one scan of the
 * collection.
 */
export class LateIndexes {
  private missing: Index[] = [];
  private building?: Promise<void>;

  constructor(
    private readonly connection: ConnectionState,
    private readonly names: readonly string[],
  ) {}

  get isComplete(): boolean {
    return this.missing.length === 0;
  }

  has({ name }: Index): boolean {
    return this.names.includes(name);
  }

  /** Given all the indexes that the collection lacks, remembers those that belong to this group. */
  setMissing(missing: Index[]): void {
    this.missing = missing.filter((index) => this.has(index));
  }

  /** Waits until the group's indexes exist. A build goes on even if `deadline` passes. */
  async ensure(deadline?: Deadline): Promise<void> {
    if (this.isComplete) return;
    this.building ??= this.build().finally(() => {
      this.building = undefined;
    });
    deadline?.explain('its indexes are still being built, which waits for long transactions.');
    await within(deadline, () => this.building!);
  }

  private async build(): Promise<void> {
    const messages = new Messages(this.connection);
    const indexes = this.missing;
    await createIndexes(messages, indexes).catch(async (error) => {
      // The error does not matter if an administrator has created the indexes in the meantime.
      if ((await surveyIndexes(messages, indexes)).missing.length > 0) throw error;
    });
    this.missing = [];
  }
}
