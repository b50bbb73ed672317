import { within, type Deadline } from '../../core/deadline.js';
import type { MongoConnection } from './connection.js';
import { createIndexes, surveyIndexes, type Index } from './indexes.js';
import { Messages } from './messages.js';

/** Some indexes that a boot does not wait for. They are built together, in one scan. */
export class LateIndexes {
  private lacking: Index[] = [];
  private building?: Promise<void>;

  constructor(
    private readonly connection: MongoConnection,
    private readonly names: readonly string[],
  ) {}

  has({ name }: Index): boolean {
    return this.names.includes(name);
  }

  /** Takes note of which of its own are among those that the collection lacks. */
  note(missing: Index[]): void {
    this.lacking = missing.filter((index) => this.has(index));
  }

  async ensure(deadline?: Deadline): Promise<void> {
    if (this.lacking.length === 0) return;
    this.building ??= this.build().finally(() => (this.building = undefined));
    deadline?.explain('its indexes are still being built.');
    await within(deadline, () => this.building!);
  }

  private async build(): Promise<void> {
    const [messages, indexes] = [new Messages(this.connection), this.lacking];
    await createIndexes(messages, indexes).catch(async (error) => {
      // An administrator may have made them since.
      if ((await surveyIndexes(messages, indexes)).missing.length > 0) throw error;
    });
    this.lacking = [];
  }
}
