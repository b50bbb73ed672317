// node scripts/build.mjs [FOLDER] [--unchecked] [--to-run]
// Builds the library with its types into FOLDER/esm and FOLDER/cjs. FOLDER is dist by default.
// --unchecked leaves out the check of types. --to-run builds only the ES modules, with no types.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { node, ROOT } from './node.mjs';

const { values, positionals } = parseArgs({
  options: { unchecked: { type: 'boolean' }, 'to-run': { type: 'boolean' } },
  allowPositionals: true,
});
const toRun = values['to-run'] === true;

const ESM = {
  name: 'esm',
  type: 'module',
  options: { noCheck: toRun || values.unchecked === true, declaration: !toRun },
};
const CJS = {
  name: 'cjs',
  type: 'commonjs',
  // It is the same source.
  options: { module: 'commonjs', moduleResolution: 'bundler', noCheck: true },
};

// The page becomes a source file, so it goes first.
await import('./build-admin.mjs');

const output = resolve(positionals[0] ?? join(ROOT, 'dist'));
mkdirSync(join(ROOT, '.cache'), { recursive: true });
const scratch = mkdtempSync(join(ROOT, '.cache/build-'));
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }));

async function build({ name, type, options }) {
  const outDir = join(output, name);
  rmSync(outDir, { recursive: true, force: true });

  // `nest build` takes compiler options only from a file.
  const config = join(scratch, `${name}.json`);
  const compilerOptions = { ...options, outDir };
  writeFileSync(config, JSON.stringify({ extends: '../../tsconfig.build.json', compilerOptions }));
  await node('node_modules/@nestjs/cli/bin/nest.js', 'build', '--path', relative(ROOT, config));
  writeFileSync(join(outDir, 'package.json'), `${JSON.stringify({ type })}\n`);
  if (type === 'commonjs') unwrapRequires(join(outDir, 'core/peers.js'));
}

/** TypeScript puts the `require` of an `import()` in a callback, where webpack sees no `try`. */
function unwrapRequires(file) {
  const wrapped = /Promise\.resolve\(\)\.then\(\(\) => (__importStar\(require\('.*'\)\))\)/g;
  writeFileSync(file, readFileSync(file, 'utf8').replace(wrapped, '$1'));
}

await Promise.all((toRun ? [ESM] : [ESM, CJS]).map(build));
