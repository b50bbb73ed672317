/** A `migrate` fault in which no chunk moved has tested nothing, so its run must not pass. */
export function idleMigrations({ faults }) {
  return faults
    .filter(({ kind, tally }) => kind === 'migrate' && !tally?.['chunks moved'])
    .map(({ began, at }) => `the cluster moved no chunk in ${at - began} ms`);
}
