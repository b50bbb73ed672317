// Groups content lines into components, such as VEVENT (RFC 5545, section 3.6).
import { show } from '../../message/show.js';
import type { OnAmbiguous } from '../input.js';
import { invalid } from './invalid.js';
import { compact, type ContentLine } from './lines.js';

export interface Component {
  /** Empty for the text as a whole, whose lines are those outside every BEGIN and END. */
  name: string;
  lines: ContentLine[];
  children: Component[];
}

export function readComponents(lines: ContentLine[], onAmbiguous: OnAmbiguous): Component {
  const root: Component = { name: '', lines: [], children: [] };
  const open = [root];
  let fault: string | undefined;
  for (const line of lines) {
    const current = open.at(-1)!;
    if (line.name === 'BEGIN') {
      const child = { name: compact(line.value), lines: [], children: [] };
      current.children.push(child);
      open.push(child);
    } else if (line.name === 'END') {
      if (compact(line.value) !== current.name) {
        fault ??=
          current === root ? `has an END of ${show(line.value)} with no BEGIN` : unended(current);
      }
      if (current !== root) open.pop();
    } else {
      current.lines.push(line);
    }
  }
  if (open.length > 1) fault ??= unended(open.at(-1)!);
  if (fault) onAmbiguous(invalid(`${fault}, so lines may be missing`, 'Give the whole export'));
  return root;
}

function unended({ name }: Component): string {
  return `has a BEGIN of ${show(name)} with no END`;
}

/** Returns the lines with this name. Exports write empty lines, which say nothing. */
export function linesNamed({ lines }: Component, name: string): ContentLine[] {
  return lines.filter((line) => line.name === name && line.value !== '');
}

export function valueOf(component: Component, name: string): string | undefined {
  return linesNamed(component, name)[0]?.value;
}

/** Returns the line of a property that may occur only once. An export may repeat it unchanged. */
export function onlyLine(component: Component, name: string): ContentLine | undefined {
  const [line, ...others] = linesNamed(component, name);
  if (
    others.some((other) => other.value !== line!.value || other.parameters !== line!.parameters)
  ) {
    throw invalid(`has more than one ${name}`, 'Store a schedule for each');
  }
  return line;
}
