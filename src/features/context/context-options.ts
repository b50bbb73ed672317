import type { HeadersInput, MessageHeaders } from '../../core/message/headers.js';

/** Carries values of the request, such as its tenant, from a `store` to the message's handler. */
export interface ContextOptions {
  /**
   * Returns the headers to store with a message. It is called synchronously in each `store` and
   * `storeMany`. Default: a message has only the headers of its store option `headers`.
   */
  capture?(): HeadersInput | undefined;
  /**
   * Wraps each delivery. It must call `next` inside the restored context, and return or await its
   * promise. Default: a handler reads `context.headers` itself.
   */
  restore?(headers: MessageHeaders, next: () => Promise<void>): unknown;
}
