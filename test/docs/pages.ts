import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const FENCE = /^[ \t]*(`{3,})(\w*).*\n([^]*?)^[ \t]*\1[ \t]*$/gm;

const docs = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
export const pages = ['README.md', 'examples/README.md', ...docs.map((name) => `docs/${name}`)];
export const read = (page) => readFileSync(resolve(ROOT, page), 'utf8').replaceAll('\r\n', '\n');

/** Each is named by its page and its place on it, as in `handlers 2`. */
export const examples = pages.flatMap((page) => {
  const text = read(page);
  return [...text.matchAll(FENCE)]
    .filter(([, , language]) => language === 'ts' || language === 'typescript')
    .map(({ 3: code, index }, place) => ({
      name: `${basename(page, '.md')} ${place + 1}`,
      page,
      code,
      line: text.slice(0, index).split('\n').length,
    }));
});

/** Imports an example. `swaps` put the test's own servers and files in place of those that it names. */
export function load(name: string, swaps: Record<string, string> = {}): Promise<any> {
  let { code } = examples.find((example) => example.name === name);
  for (const [from, to] of Object.entries(swaps)) {
    if (!code.includes(from)) throw new Error(`The example ${name} has no ${from}.`);
    code = code.replace(from, () => to);
  }
  const folder = join(ROOT, '.cache/examples', process.env.JEST_WORKER_ID ?? '');
  const file = join(folder, `${name.replace(' ', '-')}.ts`);
  mkdirSync(folder, { recursive: true });
  writeFileSync(file, code);
  return import(file);
}

export function compilerOptions(): ts.CompilerOptions {
  const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile);
  return ts.parseJsonConfigFileContent(config, ts.sys, ROOT).options;
}
