import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import ts from 'typescript';
import { compilerOptions, examples, FENCE, pages, read, ROOT } from './pages.js';

/** Checks the examples in one program, each as a module of its own. Errors name page and line. */
function typeErrors(examples) {
  const options = {
    ...compilerOptions(),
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
    // Proves that the check sees the library's types, and can fail.
    const code = "import { PitstopModule } from 'nestjs-pitstop';\nPitstopModule.forRoot(7);";
    const errors = typeErrors([...examples, { page: 'wrong.md', line: 0, code }]);

    expect(examples).not.toHaveLength(0);
    expect(errors).toEqual([expect.stringMatching(/^wrong\.md:2 /)]);
  }, 180_000);

  it.each(pages)('have no broken link in %s', (page) => {
    expect(relativeLinksIn(page).filter((link) => !leadsSomewhere(page, link))).toEqual([]);
  });

  it('show the configuration with which the package tests bundle an app', () => {
    const [[, , , shown]] = read('docs/bundling.md').matchAll(FENCE);
    expect(read('test/package/stock/webpack.config.js')).toContain(shown);
  });

  it('have no paragraph in a table', () => {
    const rows = pages.flatMap((page) => read(page).match(/^\|.*/gm) ?? []);
    const cells = rows.flatMap((row) => row.replace(/\]\(.*?\)/g, '').split(/ *\| */));
    expect(cells.filter((cell) => cell.length > 130)).toEqual([]);
  });
});
