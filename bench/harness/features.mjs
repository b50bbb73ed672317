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
