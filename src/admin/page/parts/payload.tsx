import { useMemo, useState } from 'preact/hooks';
import type { ApiValue, PayloadTypes } from '../../api/api.types.js';
import { counted } from '../lib/format.js';

/** A payload can have a hundred thousand lines, which would stall the page. */
const LINES_AT_ONCE = 500;

interface Line {
  /** The indent, and the key if there is one. */
  lead: string;
  text: string;
  /** The name of a type that JSON lacks. */
  type?: string;
}

/** Shows a value under a heading, such as the payload or the headers of a message. */
export function Section({ name, ...value }: ApiValue & { name: string }) {
  return (
    <section aria-label={name}>
      <h3>{name}</h3>
      <Value {...value} />
    </section>
  );
}

export function Value({ value, types }: ApiValue) {
  const [limit, setLimit] = useState(LINES_AT_ONCE);
  const lines = useMemo(() => [...linesOf(value, types, '', '')], [value, types]);
  const hidden = lines.length - limit;
  return (
    <>
      <pre class="payload" tabIndex={0}>
        {lines.slice(0, limit).map(({ lead, text, type }) => (
          <div>
            <span class="key">{lead}</span>
            {text}
            {type && <span class="type" data-type={type === 'Buffer' ? 'Buffer, base64' : type} />}
          </div>
        ))}
      </pre>
      {hidden > 0 && (
        <button onClick={() => setLimit(limit * 4)}>
          Show more ({counted(hidden, 'line')} left)
        </button>
      )}
    </>
  );
}

/** Yields the value as lines of indented JSON, so that text that the user copies can be parsed. */
function* linesOf(
  value: unknown,
  types: PayloadTypes[string] | undefined,
  lead: string,
  comma: string,
): Generator<Line> {
  const entries = typeof value === 'object' && value !== null ? Object.entries(value) : [];
  if (entries.length === 0) {
    const type = typeof types === 'string' ? types : undefined;
    yield { lead, text: JSON.stringify(value) + comma, type };
    return;
  }

  const isArray = Array.isArray(value);
  const indent = ' '.repeat(lead.length - lead.trimStart().length);
  yield { lead, text: isArray ? '[' : '{' };
  for (const [index, [key, item]] of entries.entries()) {
    yield* linesOf(
      item,
      typeof types === 'object' && Object.hasOwn(types, key) ? types[key] : undefined,
      `${indent}  ${isArray ? '' : `${JSON.stringify(key)}: `}`,
      index < entries.length - 1 ? ',' : '',
    );
  }
  yield { lead: indent, text: (isArray ? ']' : '}') + comma };
}
