/** The target that a figure is within a tenth of the released version's, or better. */
export function againstReleased(figure, name, key, suffix = '') {
  const value = figure(key, `pitstop${suffix}`) / figure(key, `released${suffix}`);
  return { name: `${name} ÷ the released version`, value, atLeast: 0.9 };
}
