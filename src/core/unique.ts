import { createHash, randomBytes } from 'node:crypto';

const ORIGIN_LENGTH = 16;

/** Makes texts that nothing else makes. Each begins with the same `origin`. */
export class Uniques {
  readonly origin = randomBytes((ORIGIN_LENGTH * 3) / 4).toString('base64url');
  private count = 0;

  next(): string {
    return this.origin + (this.count++).toString(36);
  }
}

export function originOf(made: string): string {
  return made.slice(0, ORIGIN_LENGTH);
}

const shared = new Uniques();

/** A version that no process has made before. Half as long as a UUID, and cheaper. */
export function unique(): string {
  return shared.next();
}

/** Short text that stands for `text`, and is the same in every process and release. */
export function digestOf(text: string, length = 22): string {
  return createHash('sha256').update(text).digest('base64url').slice(0, length);
}
