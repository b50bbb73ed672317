import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const FENCE = /^[ \t]*(`{3,})(\w*).*\n([^]*?)^[ \t]*\1[ \t]*$/gm;

const docs = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md'));
const pages = ['README.md', 'examples/README.md', ...docs.map((name) => `docs/${name}`)];
const read = (page) => readFileSync(resolve(ROOT, page), 'utf8').replaceAll('\r\n', '\n');

function examplesIn(page) {
  const text = read(page);
  return [...text.matchAll(FENCE)]
    .filter(([, , language]) => language === 'ts' || language === 'typescript')
    .map(({ 3: code, index }) => ({ page, code, line: text.slice(0, index).split('\n').length }));
}

/** Checks the examples in one program, each as a module of its own. Errors name page and line. */
function typeErrors(examples) {
  const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile);
  const options = {
    ...ts.parseJsonConfigFileContent(config, ts.sys, ROOT).options,
    moduleDetection: ts.ModuleDetectionKind.Force,
    declaration: false,
  };
  const files = new Map<string, any>(
    examples.map((example, i) => [resolve(ROOT, `docs/example-${i}.ts`), example]),
  );
  const host = ts.createCompilerHost(options);
  host.readFile = (path) => files.get(resolve(path))?.code ?? ts.sys.readFile(path);
  const program = ts.createProgram([...files.keys()], options, host);

  return [...files].flatMap(([path, { page, line }]) => {
    const file = program.getSourceFile(path)!;
    return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
      ({ start = 0, messageText }) =>
        `${page}:${line + 1 + file.getLineAndCharacterOfPosition(start).line} ` +
        ts.flattenDiagnosticMessageText(messageText, '\n'),
    );
  });
}

function relativeLinksIn(page) {
  const prose = read(page).replace(FENCE, '').replace(/`.*?`/g, '');
  return [...prose.matchAll(/(?:\]\(|^\[.+\]: |\b(?:src|href)=")([^\s")]+)/gm)]
    .map(([, link]) => link)
    .filter((link) => !/^[a-z]+:/.test(link));
}

/** As GitHub derives them from the headings. */
function anchorsIn(page) {
  return [
    ...read(page)
      .replace(FENCE, '')
      .matchAll(/^#+ (.+)/gm),
  ].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  );
}

function leadsSomewhere(page, link) {
  const [path, anchor] = decodeURI(link).split('#');
  const target = path ? resolve(ROOT, dirname(page), path) : resolve(ROOT, page);
  if (!existsSync(target)) return false;
  return !anchor || !target.endsWith('.md') || anchorsIn(target).includes(anchor);
}

describe('the docs', () => {
  it('have examples that compile', () => {
    const examples = pages.flatMap(examplesIn);
    // Proves that the check sees the library's types, and can fail.
    const code = "import { PitstopModule } from 'nestjs-pitstop';\nPitstopModule.forRoot(7);";
    const errors = typeErrors([...examples, { page: 'wrong.md', line: 0, code }]);

    expect(examples).not.toHaveLength(0);
    expect(errors).toEqual([expect.stringMatching(/^wrong\.md:2 /)]);
  }, 180_000);

  it.each(pages)('have no broken link in %s', (page) => {
    expect(relativeLinksIn(page).filter((link) => !leadsSomewhere(page, link))).toEqual([]);
  });
});
