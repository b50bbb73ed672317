/** A flow whose notice was lost, that is stuck, or that has left a child, also shows as left over. */
export function brokenFlows({ flows }) {
  return [...flows].flatMap(([id, events]) => {
    const of = (type) => events.filter((event) => event.type === type);
    const expected = JSON.stringify(['first', id, 0, 200, 'last']);
    const results = of('flowed').map(({ result }) => JSON.stringify(result));
    const again = of('step').filter(({ name, calledAt }) =>
      of('recorded').some((recorded) => recorded.name === name && recorded.at < calledAt),
    );
    const isOwed = of('flow').some(({ removed }) => !removed);
    return [
      ...(isOwed && results.length === 0 ? ['it never ended'] : []),
      ...results.filter((result) => result !== expected).map((result) => `it ended with ${result}`),
      ...again.map(({ by, name }) => `${by} ran the step ${name}, which was recorded`),
    ].map((sentence) => `${id}: ${sentence}`);
  });
}
