// The direction of imports in src, as rules for ESLint.

/** A folder of `src` may import only those after it. A message passes through them in this order. */
const LAYERS = [
  ...['admin', 'import', 'testing', 'module', 'features', 'observability', 'handlers', 'producer'],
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

export const IMPORT_RULES = [
  ...LAYERS.slice(1).map((layer) => oneWay([`src/${layer}/**/*.{ts,tsx}`], before(layer))),
  oneWay(['src/*.ts'], before('module')),
  // Only engine.ts joins the stages. The values that they pass on know none of them.
  oneWay(['src/engine/*.ts'], [...before('engine'), ...folders(STAGES)], ['src/engine/engine.ts']),
  ...STAGES.map((stage, index) =>
    oneWay(
      [`src/engine/${stage}/**/*.{ts,tsx}`],
      [...before('engine'), 'engine[./]', ...folders(STAGES.slice(0, index))],
    ),
  ),
];
