// Bundles the dashboard's page (src/admin/page) into src/admin/bundle.generated.ts, which git
// ignores. The admin module imports that file, so run this before anything that compiles or loads
// src/admin: tsc, nest build, eslint and Jest. It takes under a second and no arguments.
//
// The assets are strings in a module because the library runs as ESM, as CommonJS and from source,
// and no one way of finding a file beside a module works in all three.
//
// esbuild does not check types: `tsc -p src/admin/page` does.
import { readFile, rename, writeFile } from 'node:fs/promises';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const admin = new URL('../src/admin/', import.meta.url);
const target = new URL('bundle.generated.ts', admin);

async function bundle(entry) {
  const { outputFiles } = await build({
    entryPoints: [fileURLToPath(new URL(`page/${entry}`, admin))],
    bundle: true,
    minify: true,
    target: ['chrome123', 'firefox120', 'safari17.5'],
    write: false,
  });
  return outputFiles[0].text;
}

/** The bundled libraries ask that their licence go with every copy. */
async function licence(name) {
  const folder = new URL('.', import.meta.resolve(`${name}/package.json`));
  return `/*! ${name}\n${await readFile(new URL('LICENSE', folder), 'utf8')}*/\n`;
}

const assets = {
  SCRIPT: (await bundle('main.tsx')) + (await licence('preact')) + (await licence('cronstrue')),
  STYLES: await bundle('styles/index.css'),
  ICON: await readFile(new URL('page/icon.svg', admin), 'utf8'),
};
const source = [
  '// Written by scripts/build-admin.mjs from src/admin/page. Do not edit.',
  // The annotation keeps the text out of the declaration file.
  ...Object.entries(assets).map(
    ([name, text]) => `// prettier-ignore\nexport const ${name}: string = ${JSON.stringify(text)};`,
  ),
  '',
].join('\n');

if ((await readFile(target, 'utf8').catch(() => '')) !== source) {
  // Renamed into place, so that a compiler running beside this never reads half a file.
  const draft = new URL(`bundle.generated.${process.pid}`, admin);
  await writeFile(draft, source);
  await rename(draft, target);
}
