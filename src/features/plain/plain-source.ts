import type { Ask, Claimed, Emit, Offer, Source } from '../../engine/source.js';

/**
 * The innermost source of every topic. It asks for all that it is offered, and makes one job of
 * each message.
 */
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
