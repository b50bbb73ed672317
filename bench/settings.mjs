/** What every contender is held to. */
export const CONCURRENCY = 20;
export const PAYLOAD_BYTES = 200;
export const TOPIC = 'topic-0';

/** Message number `n`, which is `bytes` long as JSON. */
export function messageOf(n, bytes = PAYLOAD_BYTES) {
  const frame = '{"n":,"text":""}'.length + String(n).length;
  return { n, text: TEXT.padEnd(bytes, TEXT).slice(0, bytes - frame) };
}

/** The two tags of message number `n`, among so many tenants. */
export const tagsOf = (n, tenants) => [`tenant:${n % tenants}`, `user:${n % (7 * tenants)}`];

const TEXT = 'The quick brown fox jumps over the lazy dog. '.repeat(5);

/** Epoch milliseconds with a fraction, comparable between processes. */
export const now = () => performance.timeOrigin + performance.now();
