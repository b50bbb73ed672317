/** The steps of a saga in order. It has either `ship` or `voucher`. */
const ORDER = ['charge', 'ship', 'voucher', 'close'];

/** A saga that is stuck also shows as left over. */
export function brokenSagas({ sagas, faults }) {
  return [...sagas].flatMap(([id, events]) =>
    problemsOf(events, faults).map((sentence) => `${id}: ${sentence}`),
  );
}

function problemsOf(events, faults) {
  const of = (type) => events.filter((event) => event.type === type);
  const namesOf = (type) => [...new Set(of(type).map(({ name }) => name))];
  const [effects, undone] = [namesOf('effect'), namesOf('undone')];
  const [told, death] = [of('saga')[0], of('sagaDied')[0]];
  const problems = [];
  if (effects.includes('ship') && effects.includes('voucher'))
    problems.push('it took both branches');
  // A frozen worker may finish a step late, so this compares when the calls began.
  const firstUndo = Math.min(...of('undone').map(({ at }) => at));
  if (of('effect').some(({ calledAt }) => calledAt > firstUndo)) {
    problems.push('it ran a step after an undo');
  }

  const isEnded = Boolean(death) || told?.isCancelled || undone.length > 0;
  if (!isEnded) {
    // A cancel whose first answer was lost gives `false` when it is repeated.
    const mayBeCancelled = told?.triedCancel && effects.length === 0;
    if (told && !mayBeCancelled && of('sagaReturned').length === 0) problems.push('it never ended');
    return problems;
  }
  const unknown = ORDER.filter((name) => death?.error.includes(`step "${name}" is unknown`));
  const owed = ORDER.filter((name) => effects.includes(name) && !unknown.includes(name)).reverse();
  if (undone.join() !== owed.join()) problems.push(`it undid [${undone}], and owed [${owed}]`);
  if (unknown.length > 0 && faults.length === 0)
    problems.push('an effect is unknown with no fault');
  return problems;
}
