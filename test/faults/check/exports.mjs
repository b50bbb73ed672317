/** `result` gives the true outcome of each export, and each death gives an `onDead` message. */
export function brokenExports({ exports, deathsTold }) {
  return exports.flatMap(({ id, dies, outcome, result }) => {
    const problems = [];
    const isTrue = dies ? outcome === 'dead' : outcome === 'acked' && result === id;
    if (!isTrue) problems.push(`its outcome was ${outcome}, with the result ${result}`);
    if (dies !== deathsTold.has(id)) problems.push(`it has ${dies ? 'no' : 'an'} onDead message`);
    return problems.map((sentence) => `${id}: ${sentence}`);
  });
}
