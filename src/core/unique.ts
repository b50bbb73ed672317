import { createHash, randomBytes } from 'node:crypto';

const ORIGIN_LENGTH = 16;

/** Generates globally unique strings. Each is this instance's random `origin` and a counter. */
export class Uniques {
  readonly origin = randomBytes((ORIGIN_LENGTH * 3) / 4).toString('base64url');
  private count = 0;

  next(): string {
    const text = this.origin + this.count.toString(36);
    this.count++;
    return text;
  }
}

/** Returns the `origin` of the `Uniques` instance that generated the string. */
export function originOf(generated: string): string {
  return generated.slice(0, ORIGIN_LENGTH);
}

const shared = new Uniques();

/** Returns a version that no process has used before. It is half as long as a UUID, and cheaper. */
export function unique(): string {
  return shared.next();
}

/** Returns a short hash of `text`, which is the same in every process and release. */
export function digestOf(text: string, length = 22): string {
  return createHash('sha256').update(text).digest('base64url').slice(0, length);
}

/** Returns a hash of `text` as a whole number below 2^32, the same in every process and release. */
export function hashOf(text: string): number {
  return createHash('sha256').update(text).digest().readUInt32BE();
}
