/** A SQL statement, or a part of one, whose values are sent as parameters and not in its text. */
export class Sql {
  constructor(
    private readonly texts: readonly string[],
    private readonly parts: readonly unknown[],
  ) {}

  /**
   * Returns the text and the parameter values. `placeholder` returns the driver's syntax for the
   * nth parameter, counted from 1.
   */
  render(
    placeholder: (n: number) => string,
    values: unknown[] = [],
  ): { text: string; values: unknown[] } {
    let text = this.texts[0] ?? '';
    this.parts.forEach((part, index) => {
      if (part instanceof Sql) {
        text += part.render(placeholder, values).text;
      } else {
        values.push(part);
        text += placeholder(values.length);
      }
      text += this.texts[index + 1] ?? '';
    });
    return { text, values };
  }
}

/**
 * The template tag for `Sql`. An interpolated value becomes a parameter, unless it is `Sql` itself.
 */
export function sql(texts: TemplateStringsArray, ...parts: unknown[]): Sql {
  return new Sql(texts, parts);
}

/** Puts `text` into a statement unescaped. Never pass it a user's text that is not quoted. */
export function raw(text: string | number): Sql {
  return new Sql([String(text)], []);
}

export function join(parts: readonly unknown[], separator = ', '): Sql {
  return new Sql(['', ...parts.slice(1).map(() => separator)], parts);
}

export function quote(identifier: string): string {
  return `"${identifier.replaceAll('"', '""')}"`;
}

export const NOTHING = raw('');
