import { parseArgs } from 'node:util';
import { PitstopValidationError } from '../../core/errors.js';
import type { PitstopConfig } from '../../module/options.js';

export const HELP = `Usage: pitstop import agenda|original --from URI --to URI [options]

Copies the jobs that are still owed into Pitstop. The source is only read.
Stop its workers first. An import that was interrupted can be run again.

  agenda                  Agenda 5, Agenda 6 or Pulse
  original                the original pitstop, in Clojure

  --from URI              the source's database: mongodb://host/database
  --to URI                Pitstop's: mongodb://..., postgres://... or sqlite:path
  --from-collection NAME  default: agendaJobs, or pitstop for the original
  --to-collection NAME    Pitstop's collection or table. Default: pitstop
  --time-zone NAME        for agenda: the zone that its workers ran in
  --topic NAME            for original: the topic of its messages. Default: default
  --dry-run               report, and store no message
  --json                  print the whole report as JSON
  --help                  print this

It exits with 1 if anything was skipped, and with 2 if it could not finish.`;

export type Arguments = Exclude<ReturnType<typeof readArguments>, 'help'>;

const TEXT = { type: 'string' } as const;
const FLAG = { type: 'boolean' } as const;
const OPTIONS = {
  from: TEXT,
  to: TEXT,
  'from-collection': TEXT,
  'to-collection': TEXT,
  'time-zone': TEXT,
  topic: TEXT,
  'dry-run': FLAG,
  json: FLAG,
  help: { ...FLAG, short: 'h' },
} as const;
const MONGO = /^mongodb(\+srv)?:\/\/[^/]+\/[^?]/;

/** Parses the command line. No error quotes a value, which may be a URI with a password. */
export function readArguments(args: string[]) {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  if (values.help) return 'help';
  const [verb, kind, ...more] = positionals;
  if (verb !== 'import' || (kind !== 'agenda' && kind !== 'original') || more.length > 0) {
    refuse('Give `import agenda` or `import original`, and then only options.');
  }
  const {
    from = '',
    to = '',
    topic,
    'time-zone': timeZone,
    'to-collection': collection = 'pitstop',
  } = values;
  const fromCollection =
    values['from-collection'] ?? (kind === 'agenda' ? 'agendaJobs' : 'pitstop');
  if (!MONGO.test(from)) {
    refuse("--from takes a MongoDB URI with its database's name, as in mongodb://127.0.0.1/app.");
  }
  if (from === to && fromCollection === collection) {
    refuse(
      'The source and the target are one collection. Give another with --from-collection or --to-collection.',
    );
  }
  if (kind === 'agenda' && topic !== undefined) {
    refuse("--topic is for `original`. A job's name is its topic.");
  }
  if (kind === 'original' && timeZone !== undefined) refuse('--time-zone is for `agenda`.');
  const target = { ...parseTarget(to), collection };
  return {
    kind,
    from,
    fromCollection,
    target,
    topic,
    timeZone,
    dryRun: values['dry-run'],
    json: values.json,
  };
}

function parseTarget(uri: string): PitstopConfig {
  if (MONGO.test(uri)) return { uri };
  if (/^postgres(ql)?:\/\//.test(uri)) return { type: 'postgres', uri };
  if (/^sqlite:./.test(uri)) return { type: 'sqlite', path: uri.replace(/^sqlite:(\/\/)?/, '') };
  return refuse(
    "--to takes a MongoDB URI with its database's name, a PostgreSQL URI, or sqlite: and a path.",
  );
}

function refuse(problem: string): never {
  throw new PitstopValidationError(`${problem} See pitstop --help.`);
}
