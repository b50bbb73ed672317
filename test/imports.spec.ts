import { Linter } from 'eslint';
import { resolve } from 'node:path';
import { IMPORT_RULES } from '../scripts/import-rules.mjs';

const isAllowed = (file, path) =>
  new Linter().verify(`import '${path}';`, IMPORT_RULES, resolve('src', file)).length === 0;

it.each([
  ['engine/claim/a.ts', '../wake/a.js', '../run/a.js'],
  ['engine/run/a.ts', '../claim/a.js', '../settle/a.js'],
  ['engine/settle/a.ts', '../run/a.js', '../delivery.js'],
  ['engine/wake/a.ts', '../engine.js', '../claim/a.js'],
  ['engine/route.ts', './run/a.js', './event-bus.js'],
  ['engine/engine.ts', '../features/a/a.js', './wake/a.js'],
  ['engine/run/a.ts', '../../producer/a.js', '../../requests/a.js'],
  ['storage/mongo/a.ts', '../../requests/a.js', '../../core/a.js'],
  ['core/message/a.ts', '../../storage/a.js', '../errors.js'],
  ['producer/a.ts', '../pitstop.service.js', '../engine/engine.js'],
  ['pitstop.module.ts', './admin/a.js', './module/a.js'],
])('ESLint refuses that %s imports %s, and allows %s', (file, backward, forward) => {
  expect([isAllowed(file, backward), isAllowed(file, forward)]).toEqual([false, true]);
});
