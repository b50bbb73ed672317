import { PREVIOUS_RELEASE } from '../../scripts/released.mjs';

/** Gives the target that a rate is at least 95% of the previous release's. */
export function againstReleased(figure, name, key, suffix = '') {
  const value = figure(key, `pitstop${suffix}`) / figure(key, `released${suffix}`);
  return { name: `${name} ÷ Pitstop ${PREVIOUS_RELEASE}`, value, atLeast: 0.95 };
}
