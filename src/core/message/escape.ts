// A string or key that BSON or the driver would corrupt is stored as JSON text after a prefix, as
// in `pitstop:"$ref"`. Text that already looks like that is escaped too, so unescaping is
// unambiguous.

const PREFIX = 'pitstop:';
const ESCAPE_START = `${PREFIX}"`;

/** Escapes text with a lone surrogate, which UTF-8 cannot encode. Cutting an emoji leaves one. */
export function escapeText(text: string): string {
  return text.isWellFormed() && !isEscaped(text) ? text : PREFIX + JSON.stringify(text);
}

/**
 * Also escapes keys with a special meaning: `$ref` would make its object a DBRef, `_bsontype` would
 * make it a BSON value, `__proto__` would set its prototype, and NUL would end the key.
 */
export function escapeKey(key: string): string {
  const special = key === '$ref' || key === '_bsontype' || key === '__proto__';
  return special || key.includes('\0') ? PREFIX + JSON.stringify(key) : escapeText(key);
}

export function isEscaped(text: string): boolean {
  return text.startsWith(ESCAPE_START);
}

export function unescapeText(text: string): string {
  if (!isEscaped(text)) return text;
  try {
    return JSON.parse(text.slice(PREFIX.length)) as string;
  } catch {
    // Pitstop never writes invalid JSON here, so someone has edited the database directly.
    return text;
  }
}
