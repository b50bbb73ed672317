import type { Freed } from '../storage/extension.js';
import type { Ties } from '../storage/record.js';
import type { Lines } from './lines.js';

/** Tells the parents and removes the children of records that are gone, which may free more. */
export type Part = (gone: Ties[], freed: Freed, session?: object) => Promise<void>;

/** What must follow when a message is removed or replaced: its key is free, and its kin are told. */
export class Aftermath {
  private readonly untold: Ties[] = [];
  private telling?: Promise<void>;

  /** With no session, `part` must not reject. */
  constructor(
    readonly lines: Lines,
    private readonly part: Part,
  ) {}

  readonly freed: Freed = (ties) => {
    const { topic, key } = ties;
    if (key !== undefined) this.lines.freed({ topic, key });
    if (hasKin(ties)) this.untold.push(ties);
  };

  /** Gives something to wait for only while something that was freed is being told. Never rejects. */
  told(): Promise<void> | undefined {
    if (this.untold.length > 0) this.telling ??= this.tellAll();
    return this.telling?.then(() => this.lines.told()) ?? this.lines.told();
  }

  /** Runs a write of a session, and what must follow from it in that same session. */
  async inSession<T>(session: object, write: (freed: Freed) => Promise<T>): Promise<T> {
    const untold: Ties[] = [];
    const freed: Freed = (ties) => {
      const { topic, key } = ties;
      if (key !== undefined) this.lines.freedLater({ topic, key });
      if (hasKin(ties)) untold.push(ties);
    };
    const result = await write(freed);
    while (untold.length > 0) await this.part(untold.splice(0), freed, session);
    return result;
  }

  private async tellAll(): Promise<void> {
    do await this.part(this.untold.splice(0), this.freed);
    while (this.untold.length > 0);
    this.telling = undefined;
  }
}

function hasKin({ parent, childrenOf }: Ties): boolean {
  return (parent ?? childrenOf) !== undefined;
}
