// Keeps the headers that the app's guards need, until the tab is closed.
const KEY = `pitstop:headers:${location.pathname.replace(/\/+$/, '')}`;

let headers = read();

export const credentials = () => headers;

export function setCredentials(given: Record<string, string>): void {
  headers = given;
  try {
    sessionStorage.setItem(KEY, JSON.stringify(given));
  } catch {
    // Without session storage, the headers last only until a reload.
  }
}

/** Builds headers from a bearer token and lines of `Name: value`. Throws if either is invalid. */
export function parseCredentials(token: string, lines: string): Record<string, string> {
  const bare = token.trim().replace(/^(authorization:\s*)?bearer\s+/i, '');
  const all = [...lines.split('\n'), bare && `Authorization: Bearer ${bare}`];
  const pairs = all.flatMap((line, index) => {
    if (!line.trim()) return [];
    const [, name, value] = /^([\w!#$%&'*+.^`|~-]+)\s*:\s*([ -~]*)$/.exec(line.trim()) ?? [];
    if (name && value) return [[name, value] as const];
    throw new Error(
      index === all.length - 1
        ? 'The token holds a character that a header cannot carry.'
        : `Line ${index + 1} is not of the form Name: value, in plain ASCII.`,
    );
  });
  return Object.fromEntries(pairs);
}

function read(): Record<string, string> {
  try {
    return JSON.parse(sessionStorage.getItem(KEY) ?? '{}') as Record<string, string>;
  } catch {
    return {};
  }
}
