// Does what the author of a backend would: copies the memory backend out of the package.
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as entry from 'nestjs-pitstop';
import { storageConformance } from 'nestjs-pitstop/testing';
import ts from 'typescript';
import * as kit from '../../src/storage/kit.js';
import { compilerOptions, ROOT } from '../docs/pages.js';

const ORIGINAL = join(ROOT, 'src/storage/memory');
const FILES = readdirSync(ORIGINAL);

let folder: string;
let CopiedStorage: new () => entry.PitstopStorage;

beforeAll(async () => {
  // Inside the project, so that Jest compiles it, but where no path to the source would resolve.
  mkdirSync(join(ROOT, '.cache'), { recursive: true });
  folder = mkdtempSync(join(ROOT, '.cache/copied-backend-'));
  for (const file of FILES) {
    const source = readFileSync(join(ORIGINAL, file), 'utf8');
    writeFileSync(join(folder, file), source.replaceAll("'../kit.js'", "'nestjs-pitstop'"));
  }
  CopiedStorage = (await import(join(folder, 'memory.storage.ts'))).MemoryStorage;
});

afterAll(() => rmSync(folder, { recursive: true, force: true }));

it("the package's entry exports every value of the kit", () => {
  expect({ ...entry }).toMatchObject({ ...kit });
});

describe('a copy of the memory backend', () => {
  it("compiles against the package's entry", () => {
    const paths = FILES.map((file) => join(folder, file));
    const program = ts.createProgram(paths, { ...compilerOptions(), types: ['node'] });
    const errors = paths
      .flatMap((path) => program.getSemanticDiagnostics(program.getSourceFile(path)))
      .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'));
    expect(errors).toEqual([]);
    expect(CopiedStorage).not.toBe(entry.MemoryStorage);
  });

  storageConformance(
    () => {
      const storage = new CopiedStorage();
      return () => storage;
    },
    { describe, it, unsupported: ['transactions'] },
  );
});
