import { contenders } from '../contenders/index.mjs';
import { scenarios } from '../scenarios/index.mjs';

const COMPARISONS = {
  atLeast: ['≥', (value, limit) => value >= limit],
  above: ['>', (value, limit) => value > limit],
  atMost: ['≤', (value, limit) => value <= limit],
  below: ['<', (value, limit) => value < limit],
};

/** Three significant digits. */
export const number = (value) => value.toLocaleString('en', { maximumSignificantDigits: 3 });

const unique = (values) => [...new Set(values)];
const label = (contender) => contenders[contender].label;
const titleOf = (scenario) => scenario.table ?? 'Beside its peers';

/** Everything that is saved, as Markdown. */
export function report(results) {
  const rowsOf = (scenario) =>
    scenario.contenders.flatMap((contender) => {
      const row = results.row(scenario, contender);
      return row ? [{ ...row, scenario, contender }] : [];
    });
  const measured = scenarios.filter((scenario) => rowsOf(scenario).length > 0);
  if (measured.length === 0) return 'No results are saved yet.';

  const rows = measured.flatMap(rowsOf);
  const failures = rows.flatMap(({ scenario, contender, errors }) =>
    unique(errors).map((error) => `- ${scenario.name}, ${label(contender)}: ${error}`),
  );
  const sections = [
    ...unique(measured.map(titleOf)).map((title) => {
      const group = measured.filter((scenario) => titleOf(scenario) === title);
      return [title, figures(results, group)];
    }),
    ['Targets', targets(results, measured)],
    ['Failed runs', failures.join('\n')],
    ['Messages in a run', measured.flatMap((scenario) => sizes(rowsOf(scenario))).join('\n')],
    ['Machine', unique(rows.map((row) => row.machine)).join('; ') + '.'],
    ['Versions', unique(rows.flatMap((row) => row.versions)).join(', ') + '.'],
  ];
  return sections.flatMap(([title, text]) => (text ? [`### ${title}`, text] : [])).join('\n\n');
}

function figures(results, group) {
  const columns = Object.keys(contenders).filter((contender) =>
    group.some((scenario) => results.row(scenario, contender)),
  );
  const cell = (scenario, name, contender) => {
    if (results.row(scenario, contender)?.errors.length) return 'failed';
    const value = results.figure(scenario, name, contender);
    if (Number.isNaN(value)) return '';
    const values = results.values(scenario, name, contender);
    const spread = Math.round((50 * (Math.max(...values) - Math.min(...values))) / value);
    return spread > 0 ? `${number(value)} ±${spread}%` : number(value);
  };
  const rows = group.flatMap((scenario) =>
    Object.entries(scenario.figures).map(([name, text]) => [
      text,
      ...columns.map((contender) => cell(scenario, name, contender)),
    ]),
  );
  return table(['work', ...columns.map(label)], rows);
}

function targets(results, measured) {
  const rows = measured.flatMap((scenario) =>
    scenario
      .targets(
        (name, contender = 'pitstop') => results.figure(scenario, name, contender),
        (name, contender = 'pitstop') => results.values(scenario, name, contender),
      )
      .map(({ name, value, ...bound }) => {
        const [[kind, limit]] = Object.entries(bound);
        const [sign, holds] = COMPARISONS[kind];
        const needed = `${sign} ${number(limit)}`;
        if (Number.isNaN(value)) return [name, needed, '', 'not measured'];
        return [name, needed, number(value), holds(value, limit) ? 'met' : '**missed**'];
      }),
  );
  return table(['target', 'needed', 'measured', 'result'], rows);
}

function sizes(all) {
  const rows = all.filter((row) => row.runs.length > 0);
  if (rows.length === 0) return [];
  const describe = ({ size, runs, scale }) =>
    `${size.toLocaleString('en')}, ${runs.length === 1 ? 'one run' : `median of ${runs.length}`}` +
    (scale === 1 ? '' : `, **at scale ${scale}**`);
  const [usual, ...others] = unique(rows.map(describe));
  const exceptions = others.map((text) => {
    const names = rows.filter((row) => describe(row) === text).map((row) => label(row.contender));
    return `; ${names.join(' and ')}: ${text}`;
  });
  return [`- ${rows[0].scenario.name}: ${usual}${exceptions.join('')}`];
}

function table(head, rows) {
  const widths = head.map((_, i) => Math.max(4, ...[head, ...rows].map((row) => row[i].length)));
  const pad = (text, i) => (i === 0 ? text.padEnd(widths[i]) : text.padStart(widths[i]));
  const rule = widths.map((width, i) => '-'.repeat(width - 1) + (i === 0 ? '-' : ':'));
  return [head, rule, ...rows].map((row) => `| ${row.map(pad).join(' | ')} |`).join('\n');
}
