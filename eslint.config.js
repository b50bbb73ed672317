import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

const USE_THE_CLOCK = "Ask the clock: due times follow the database's time, and tests move it.";

/** A folder of `src` may import only those after it. A message passes through them in this order. */
const LAYERS = [
  ...['admin', 'testing', 'module', 'features', 'observability', 'handlers', 'producer'],
  ...['engine', 'requests', 'storage', 'core'],
];
const STAGES = ['wake', 'claim', 'run', 'settle'];

const folders = (names) => names.map((name) => `${name}/`);

const oneWay = (files, earlier, ignores = []) => ({
  files,
  ignores,
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(\\./|(\\.\\./)+)(${earlier.join('|')})`,
            message: 'Imports point one way: see docs/architecture.md.',
          },
        ],
      },
    ],
  },
});

/** The files at the top of `src` belong to the module. */
function before(layer) {
  const earlier = folders(LAYERS.slice(0, LAYERS.indexOf(layer)));
  return earlier.includes('module/') ? [...earlier, 'pitstop\\.', 'index\\.'] : earlier;
}

const IMPORT_RULES = [
  ...LAYERS.slice(1).map((layer) => oneWay([`src/${layer}/**`], before(layer))),
  oneWay(['src/*.ts'], before('module')),
  // Only engine.ts joins the stages. The values that they pass on know none of them.
  oneWay(['src/engine/*.ts'], [...before('engine'), ...folders(STAGES)], ['src/engine/engine.ts']),
  ...STAGES.map((stage, index) =>
    oneWay(
      [`src/engine/${stage}/**`],
      [...before('engine'), 'engine[./]', ...folders(STAGES.slice(0, index))],
    ),
  ),
];

export default defineConfig(
  globalIgnores(['**/dist', '**/.cache', 'coverage', '**/*.generated.*']),
  js.configs.recommended,
  ts.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      // Prettier decides where lines break.
      'no-unexpected-multiline': 'off',
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', ignoreRestSiblings: true },
      ],
    },
  },
  {
    files: ['src/**/*.{ts,tsx}'],
    extends: [ts.configs.recommendedTypeCheckedOnly],
    languageOptions: {
      parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname },
    },
    // An async method with no await is how a synchronous backend turns a throw into a rejection.
    rules: { '@typescript-eslint/require-await': 'off' },
  },
  {
    files: ['src/**/*.ts'],
    ignores: [
      'src/core/clock.ts',
      'src/testing/fake-clock.ts',
      'src/storage/memory/**',
      'src/admin/**',
    ],
    rules: {
      'no-restricted-properties': [
        'error',
        { object: 'Date', property: 'now', message: USE_THE_CLOCK },
      ],
      'no-restricted-syntax': [
        'error',
        {
          selector: "NewExpression[callee.name='Date'][arguments.length=0]",
          message: USE_THE_CLOCK,
        },
      ],
    },
  },
  IMPORT_RULES,
  { files: ['src/admin/page/**'], languageOptions: { globals: globals.browser } },
  {
    files: ['test/**'],
    languageOptions: { globals: globals.jest },
    rules: { '@typescript-eslint/no-explicit-any': 'off' },
  },
);
