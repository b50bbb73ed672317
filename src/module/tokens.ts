// These use `Symbol.for`, because a process that both imports and requires the package loads two
// copies of it, which must agree on the tokens.
export const PITSTOP_OPTIONS = Symbol.for('pitstop:options');
export const PITSTOP_SETTINGS = Symbol.for('pitstop:settings');
export const PITSTOP_STORAGE = Symbol.for('pitstop:storage');
export const PITSTOP_CLOCK = Symbol.for('pitstop:clock');
export const PITSTOP_RUNTIME = Symbol.for('pitstop:runtime');
