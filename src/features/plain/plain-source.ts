import type { Ask, Claimed, Emit, Offer, Source } from '../../engine/source.js';

/** The innermost source of every topic. It claims what it is offered, and each message is a job. */
export class PlainSource implements Source {
  blockedUntil(): number {
    return 0;
  }

  quota({ slots, ahead }: Offer): Ask {
    return { slots, ahead };
  }

  owns(): boolean {
    return false;
  }

  accept({ messages }: Claimed, emit: Emit): undefined {
    emit(messages.map((message) => [message]));
  }

  tryStart(): boolean {
    return true;
  }

  ended(): void {}

  released(): void {}

  withdraw(): void {}

  stop(): void {}
}
