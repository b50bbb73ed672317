/** Gives random draws that are the same for the same whole number `seed`. */
export function seeded(seed) {
  let state = Math.imul(seed, 0x2c1b3c6d) >>> 0;

  // A counter is passed through an integer hash. That is quick, and good enough for tests.
  function next() {
    state = (state + 0x9e3779b9) >>> 0;
    let mixed = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    mixed = Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35);
    return ((mixed ^ (mixed >>> 16)) >>> 0) / 2 ** 32;
  }

  const between = (low, high) => low + Math.floor(next() * (high - low + 1));
  return {
    next,
    between,
    chance: (share) => next() < share,
    oneOf: (...choices) => choices[between(0, choices.length - 1)],
    list: (length, draw) => Array.from({ length }, (_, index) => draw(index)),
  };
}
