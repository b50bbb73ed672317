import { createRequire } from 'node:module';
import { compileFunction } from 'node:vm';
import { build } from 'esbuild';
import 'reflect-metadata';
import { fakeGlobals, fakeModules, nextSerial } from './fake-runtime.mjs';

const require = createRequire(import.meta.url);

const ENTRY = `
  export * from './index.js';
  export { Uniques } from './core/unique.js';
  export { SqliteStorage } from './storage/sqlite/sqlite.storage.js';
  export { PostgresStorage } from './storage/postgres/postgres.storage.js';`;

const REAL_GLOBALS = { fakeNow: Date.now, fakeRandom: Math.random };

/**
 * Loads Pitstop twice from the folder `source`. The simulated processes run the `fake` copy, which
 * has no real timers or clocks. The backends come from the `real` copy, as they talk to servers.
 */
export async function loadLibrary(source) {
  const { outputFiles } = await build({
    stdin: { contents: ENTRY, resolveDir: source },
    bundle: true,
    write: false,
    format: 'cjs',
    platform: 'node',
    packages: 'external',
    supported: { 'dynamic-import': false },
    define: { 'Date.now': 'fakeNow', 'Math.random': 'fakeRandom' },
  });
  const code = outputFiles[0].text;
  const fake = evaluate(code, fakeGlobals, fakeModules);
  fake.Uniques.prototype.next = function () {
    return this.origin + nextSerial();
  };
  return { fake, real: evaluate(code, REAL_GLOBALS, {}) };
}

function evaluate(code, globals, modules) {
  const module = { exports: {} };
  const parameters = ['module', 'require', ...Object.keys(globals)];
  const run = compileFunction(code, parameters, { filename: 'pitstop-bundle.js' });
  run(module, (name) => modules[name] ?? require(name), ...Object.values(globals));
  return module.exports;
}
