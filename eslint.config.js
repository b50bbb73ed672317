import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';
import { IMPORT_RULES } from './scripts/import-rules.mjs';

const USE_THE_CLOCK = "Ask the clock: due times follow the database's time, and tests move it.";

/** These forms do two things in one line, and ESLint has no stock rule against them. */
const DENSE_SYNTAX = [
  {
    selector:
      ':not(ExpressionStatement, ForStatement) > :matches(AssignmentExpression, UpdateExpression)',
    message: 'Assign in a statement of its own.',
  },
  {
    selector:
      "VariableDeclarator[id.type='ArrayPattern'][init.type='ArrayExpression'], " +
      "AssignmentExpression[left.type='ArrayPattern'][right.type='ArrayExpression']",
    message: 'Give each variable a statement of its own.',
  },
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
    rules: {
      // An async method with no await is how a synchronous backend turns a throw into a rejection.
      '@typescript-eslint/require-await': 'off',
      'no-sequences': ['error', { allowInParentheses: false }],
      'no-nested-ternary': 'error',
      'no-void': ['error', { allowAsStatement: true }],
      'no-restricted-syntax': ['error', ...DENSE_SYNTAX],
      'object-shorthand': 'error',
      'no-useless-rename': 'error',
      curly: ['error', 'multi-line'],
    },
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
        ...DENSE_SYNTAX,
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
