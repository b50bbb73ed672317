/** The key under which a delivery's context may have a `CallWrapper`. */
export const CALL_WRAPPER = Symbol('pitstop:call-wrapper');

/**
 * Wraps the handler's method inside its guards, interceptors and pipes. It lets a feature see what
 * the method itself throws, and end the call for the interceptors while the method has not ended.
 */
export interface CallWrapper {
  call(method: () => unknown): Promise<unknown>;
  /** Whether the call was ended in that way. Whatever the interceptors then throw is ignored. */
  readonly isCutShort: boolean;
}

export function callWrapperOf(context: unknown): CallWrapper | undefined {
  return (context as { [CALL_WRAPPER]?: CallWrapper } | undefined)?.[CALL_WRAPPER];
}
