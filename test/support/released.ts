import { loadRelease } from './load-release.js';

export { describeWithReleases, itWithReleases } from './load-release.js';

/** Release 0.1.0. Its backends lack the extension, so they stand for one that a user has written. */
export const released = await loadRelease('0.1.0');
