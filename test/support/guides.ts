import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const pathOf = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));

/** Imports the first example of a page of the docs, or the first under `page/heading`. */
export function exampleOf(guide: string): Promise<any> {
  const [page, heading = ''] = guide.split('/');
  const text = readFileSync(pathOf(`docs/${page}.md`), 'utf8');
  const [, code] = /```ts\n([^]*?)```/.exec(text.slice(text.indexOf(`# ${heading}`)));
  const file = pathOf(`.cache/guides/${guide.replace(/\W/g, '-')}.ts`);
  mkdirSync(pathOf('.cache/guides'), { recursive: true });
  writeFileSync(file, code);
  return import(file);
}
