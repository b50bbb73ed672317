/** A statement, or a part of one, whose values travel apart from its text. */
export class Sql {
  constructor(
    private readonly texts: readonly string[],
    private readonly parts: readonly unknown[],
  ) {}

  /** `placeholder` writes the nth parameter, counted from 1, as the driver wants it. */
  render(
    placeholder: (n: number) => string,
    values: unknown[] = [],
  ): { text: string; values: unknown[] } {
    let text = this.texts[0] ?? '';
    this.parts.forEach((part, index) => {
      text +=
        part instanceof Sql
          ? part.render(placeholder, values).text
          : placeholder(values.push(part));
      text += this.texts[index + 1] ?? '';
    });
    return { text, values };
  }
}

/** Whatever is interpolated becomes a parameter, unless it is itself `Sql`. */
export function sql(texts: TemplateStringsArray, ...parts: unknown[]): Sql {
  return new Sql(texts, parts);
}

/** For our own constants, never for a user's text. */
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
