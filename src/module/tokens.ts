// `Symbol.for`, as a process that both imports and requires the package has two copies of it.
export const PITSTOP_OPTIONS = Symbol.for('pitstop:options');
export const PITSTOP_SETTINGS = Symbol.for('pitstop:settings');
export const PITSTOP_STORAGE = Symbol.for('pitstop:storage');
export const PITSTOP_CLOCK = Symbol.for('pitstop:clock');
export const PITSTOP_RUNTIME = Symbol.for('pitstop:runtime');
