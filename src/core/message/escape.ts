// What BSON or the driver would mangle is stored as JSON text after a mark: `pitstop:"$ref"`.
// Text that begins with the mark is escaped too, so that the way back is never in doubt.

const PREFIX = 'pitstop:';
const MARK = `${PREFIX}"`;

/** UTF-8 has no room for half of a surrogate pair, which cutting text through an emoji leaves. */
export function escapeText(text: string): string {
  return text.isWellFormed() && !isEscaped(text) ? text : PREFIX + JSON.stringify(text);
}

/** `$ref` would make its object a DBRef, `_bsontype` a BSON value, and NUL would end the key. */
export function escapeKey(key: string): string {
  const special = key === '$ref' || key === '_bsontype' || key === '__proto__';
  return special || key.includes('\0') ? PREFIX + JSON.stringify(key) : escapeText(key);
}

export function isEscaped(text: string): boolean {
  return text.startsWith(MARK);
}

export function unescapeText(text: string): string {
  if (!isEscaped(text)) return text;
  try {
    return JSON.parse(text.slice(PREFIX.length)) as string;
  } catch {
    // Written by hand, straight into the database.
    return text;
  }
}
