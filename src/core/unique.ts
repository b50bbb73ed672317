import { randomBytes } from 'node:crypto';

const PREFIX = randomBytes(12).toString('base64url');
let count = 0;

/** A version or a token that no process has made before. Half as long as a UUID, and cheaper. */
export function unique(): string {
  return PREFIX + (count++).toString(36);
}
