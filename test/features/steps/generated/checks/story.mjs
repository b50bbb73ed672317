/** What the log of a run says of one message. */
export class Story {
  constructor(run, path) {
    this.run = run;
    this.path = path;
    this.events = run.log.filter(({ message }) => message === path);
    this.steps = this.of('step');
    this.undos = this.of('undo');
    /** The message's `lastError`, if it is dead. */
    this.death = run.deaths.get(path);
  }

  static allOf(run) {
    const paths = new Set(run.log.flatMap(({ message }) => message ?? []));
    return [...paths].map((path) => new Story(run, path));
  }

  of(kind, name) {
    return this.events.filter((event) => event.kind === kind && (!name || event.name === name));
  }

  get stepNames() {
    return [...new Set(this.steps.map(({ name }) => name))];
  }

  hasCrashBetween(from, to = Infinity) {
    return this.run.log.some(({ kind, index }) => kind === 'crash' && index > from && index < to);
  }

  /** Whether a crash came after this try began, and before the handler saw the step's result. */
  isCutOff({ name, index }) {
    const seen = this.of('fact', name).find((fact) => fact.about === 'result');
    return this.hasCrashBetween(index, seen?.index);
  }

  /** Whether a throw has made Pitstop forget a failure that the handler had acted on. */
  get hasForgottenPath() {
    return this.of('call').some(({ forgotten, index }) =>
      this.steps.some(
        (step) => step.index < index && step.facts.some(({ name }) => forgotten.includes(name)),
      ),
    );
  }
}
