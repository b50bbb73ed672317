import { loadRelease } from './load-release.js';

/** Release 0.1.0, which a test means when it speaks of "the released version" with no number. */
export const released = await loadRelease('0.1.0');
