// Reads the public API with the compiler, and looks for each part of it in the reference.
import { join } from 'node:path';
import { RequestMethod } from '@nestjs/common';
import ts from 'typescript';
import { Routes } from '../../src/admin/routes.js';
import { compilerOptions, read, ROOT } from './pages.js';

const entries = ['', 'admin', 'import', 'testing'].map((part) =>
  join(ROOT, 'src', part, 'index.ts'),
);
const program = ts.createProgram(entries, { ...compilerOptions(), types: ['node'] });
const checker = program.getTypeChecker();
const exported = entries.flatMap((entry) =>
  checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry))),
);

/** The public members of an exported type, or of any of its alternatives. */
function membersOf(name: string) {
  const symbol = checker.getAliasedSymbol(exported.find((each) => each.name === name));
  const type = checker.getDeclaredTypeOfSymbol(symbol);
  return (type.isUnion() ? type.types : [type])
    .flatMap((each) => each.getProperties())
    .filter(({ declarations: [first] }) =>
      first.getSourceFile().fileName.startsWith(join(ROOT, 'src')),
    )
    .filter(
      ({ declarations: [first] }) =>
        !(ts.getCombinedModifierFlags(first) & ts.ModifierFlags.NonPublicAccessibilityModifier),
    )
    .filter(({ name }) => !/^(#|__@|on(Module|Application)|beforeApplication)/.test(name));
}

function missingFrom(page: string, names: string[]) {
  const words = new Set(
    read(`docs/${page}.md`)
      .replace(/```[^]*?```/g, '')
      .match(/`.+?`/g)
      .join()
      .match(/\w+/g),
  );
  return names.filter((name) => !words.has(name));
}

const PAGES = {
  PitstopAdminOptions: 'dashboard',
  PitstopAdminAsyncOptions: 'dashboard',
  PitstopTesterOptions: 'testing',
  AdvanceOptions: 'testing',
  AgendaImportOptions: 'importing',
  OriginalImportOptions: 'importing',
  ImportOptions: 'importing',
  SnoozeOptions: 'limits',
  WaitOptions: 'steps',
  WindowOptions: 'time',
};
// What `forRootAsync` takes is Nest's own.
const options = exported
  .map(({ name }) => name)
  .filter((name) => /(Options|Limits)$/.test(name) && name !== 'PitstopAsyncOptions');

it('has every export', () => {
  const names = exported.map(({ name }) => name);
  const onPage = (name) => !name.startsWith('Api') || missingFrom('dashboard', [name]).length > 0;
  expect(missingFrom('reference', [...names, 'Unheard'].filter(onPage))).toEqual(['Unheard']);
});

it.each([
  ...options.map((name) => [name, PAGES[name] ?? 'reference']),
  ['PitstopService', 'reference'],
  ['MessageDetails', 'reference'],
  ['HistoryItem', 'reference'],
  ['TimelineEntry', 'reference'],
  ['StepDetails', 'steps'],
  ['Worker', 'reference'],
  ['DeliveryContext', 'handlers'],
  ['PitstopEventMap', 'monitoring'],
  ['PitstopTester', 'testing'],
])('has every member of %s, in %s.md', (type, page) => {
  const names = membersOf(type).map(({ name }) => name);
  expect(names).not.toHaveLength(0);
  expect(missingFrom(page, names)).toEqual([]);
});

it.each(options)('gives each of the %s a doc comment, with any default', (type) => {
  const silent = membersOf(type).filter((member) => {
    const comment = ts.displayPartsToString(member.getDocumentationComment(checker));
    return member.flags & ts.SymbolFlags.Optional ? !/default/i.test(comment) : comment === '';
  });
  expect(silent.map(({ name }) => name)).toEqual([]);
});

it("has every route of the dashboard's API", () => {
  const routes = new Routes({}).controllers.flatMap((controller) => {
    const { prototype } = Object.getPrototypeOf(controller);
    return Object.getOwnPropertyNames(prototype).flatMap((name) => {
      const of = (key) => Reflect.getMetadata(key, prototype[name]);
      // A second path takes the id in the query, which the page says once for all.
      const [path] = [of('path') ?? ''].flat();
      return path.startsWith('api/') ? `${RequestMethod[of('method')]} ${path.slice(4)}` : [];
    });
  });
  const listed = read('docs/dashboard.md').match(/(?<=`)(GET|POST|DELETE) [^`]+/g);
  expect(new Set(listed)).toEqual(new Set(routes));
});
