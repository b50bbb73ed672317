// Each ORM converts parameters and columns in its own way, and an app can change those ways. Text
// is the one type that they all leave alone. So a statement is rewritten to take only text, which
// the server casts, and to give one value of text, which has its rows as JSON.
import { types } from 'node:util';
import { PitstopValidationError } from '../../../core/errors.js';
import { raw, type Sql } from '../../sql/sql.js';
import { parseBytes } from '../bytes.js';

/** A statement whose parameters go between its fragments, as in a tagged template. */
export interface TextStatement {
  fragments: string[];
  values: string[];
}

export interface Answer<Row> {
  /** The id of the transaction in which the statement ran, or `'0'` if it was kept from writing. */
  transaction: string;
  rows: Row[];
}

/** This stands for a parameter in the text. No SQL and no name of a table can contain it. */
const PARAMETER = '\0';
/** JSON does not say which of its strings were bytes, so these columns are known by their names. */
const BYTE_COLUMNS = ['payload', 'journal', 'report', 'parts', 'details'];
const TOKENS = /"[^"]*"|'[^']*'|[()]|\b(?:SELECT|INSERT|UPDATE|DELETE|RETURNING)\b/g;

const MAY_WRITE_TEXT = 'TRUE /* may write */';
/**
 * Every write that a call makes in the app's transaction must depend on this condition. It is true,
 * except in the transaction of an ORM, where `toTextStatement` puts a real check in its place.
 */
export const MAY_WRITE = raw(MAY_WRITE_TEXT);

/** `mayWrite` is the SQL that stands in for `MAY_WRITE`. */
export function toTextStatement(statement: Sql, mayWrite = 'TRUE'): TextStatement {
  const { text, values: given } = statement.render(() => PARAMETER);
  const id = text.includes(MAY_WRITE_TEXT)
    ? `CASE WHEN ${mayWrite} THEN txid_current() ELSE 0 END`
    : 'txid_current()';
  const rewritten = selectingOneText(text, id).replaceAll(MAY_WRITE_TEXT, `(${mayWrite})`);
  const [first = '', ...rest] = rewritten.split(PARAMETER);
  const fragments = [first];
  const values: string[] = [];
  given.forEach((value, index) => {
    if (value === null || value === undefined) {
      fragments.push(`${fragments.pop()}NULL${rest[index]}`);
      return;
    }
    values.push(toText(value));
    fragments.push(`::text${castOf(value)}${rest[index]}`);
  });
  return { fragments, values };
}

/** Returns the text of the statement, with the placeholders `$1`, `$2` and so on. */
export function withPlaceholders({ fragments }: TextStatement): string {
  return fragments.reduce((text, fragment, index) => `${text}$${index}${fragment}`);
}

/** Reads what an ORM has returned for a `TextStatement`: its rows, or a result that has them. */
export function readAnswer<Row>(result: unknown): Answer<Row> {
  const found = Array.isArray(result) ? result : (result as { rows?: unknown[] } | null)?.rows;
  const [text] = Object.values(Object(found?.[0]) as Record<string, unknown>);
  const transaction = typeof text === 'string' ? /^\d+(?= \[)/.exec(text)?.[0] : undefined;
  if (transaction === undefined) {
    throw new PitstopValidationError(
      'The `session` did not give the rows of a statement. The function of `sqlSession` must ' +
        'resolve to a list of rows, as in [{ column: value }].',
    );
  }
  const rows = JSON.parse((text as string).slice(transaction.length)) as Record<string, unknown>[];
  for (const row of rows) {
    for (const name of BYTE_COLUMNS) {
      if (typeof row[name] === 'string') row[name] = parseBytes(row[name]);
    }
  }
  return { transaction, rows: rows as Row[] };
}

/**
 * Makes the main part of a statement the last query of its `WITH`, and selects from that. The whole
 * statement cannot become a subquery, because a `WITH` that writes must be at the top level. The
 * value begins with the transaction's id, so no plugin of an ORM takes it for JSON and parses it.
 */
function selectingOneText(text: string, id: string): string {
  const keywords = outerKeywordsOf(text);
  const main = keywords[0]!;
  const earlier = text.slice(0, main.index).trim();
  const hasRows = main[0] === 'SELECT' || keywords.some(([word]) => word === 'RETURNING');
  const rows = hasRows
    ? "coalesce(json_agg(result)::text, '[]') AS answer FROM result"
    : "'[]' AS answer";
  const queries = `${earlier ? `${earlier},` : 'WITH'} result AS (${text.slice(main.index)})`;
  return `${queries} SELECT ${id}::text || ' ' || ${rows}`;
}

/** Finds the keywords that are outside all parentheses and quotes. */
function outerKeywordsOf(text: string): RegExpExecArray[] {
  const keywords: RegExpExecArray[] = [];
  let depth = 0;
  for (const match of text.matchAll(TOKENS)) {
    if (match[0] === '(') depth++;
    else if (match[0] === ')') depth--;
    else if (depth === 0 && /^\w/.test(match[0])) keywords.push(match);
  }
  return keywords;
}

/** An array needs no cast here, because every statement casts its arrays itself. */
function castOf(value: unknown): string {
  if (typeof value === 'number') return Number.isInteger(value) ? '::bigint' : '::numeric';
  if (typeof value === 'boolean') return '::boolean';
  return types.isUint8Array(value) ? '::bytea' : '';
}

function toText(value: unknown): string {
  if (Array.isArray(value)) return `{${value.map(toArrayElement).join(',')}}`;
  if (!types.isUint8Array(value)) return String(value);
  return `\\x${Buffer.from(value.buffer, value.byteOffset, value.length).toString('hex')}`;
}

function toArrayElement(value: unknown): string {
  if (value === null || value === undefined) return 'NULL';
  return `"${toText(value).replace(/["\\]/g, '\\$&')}"`;
}
