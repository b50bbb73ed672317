import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';
import { IMPORT_RULES } from './scripts/import-rules.mjs';

const USE_THE_CLOCK = "Ask the clock: due times follow the database's time, and tests move it.";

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
