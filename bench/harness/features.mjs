export const TABLE = 'Keys, limits, priorities, batches and expiry';
export const HOMES = ['pitstop', 'pitstop-postgres'];

/** The same target on MongoDB and on PostgreSQL. `valueOf` gets that contender's figures. */
export function onBoth(figure, name, valueOf, bound) {
  return HOMES.map((contender) => ({
    name: `${name}, on ${contender === 'pitstop' ? 'MongoDB' : 'PostgreSQL'}`,
    value: valueOf((key) => figure(key, contender)),
    ...bound,
  }));
}

/** Gives the most of these sorted times that lie in any period of length `per`. */
export function busiest(starts, per) {
  let [most, first] = [0, 0];
  starts.forEach((start, index) => {
    while (start - starts[first] >= per) first++;
    most = Math.max(most, index - first + 1);
  });
  return most;
}
