// The functions of generated steps and undos. Their log is what the checks judge by.

/** The error of a try. It keeps `step` when it is recorded, as that is text. */
function failure(ErrorClass, step) {
  return Object.assign(new ErrorClass(`${step} failed`), { step });
}

/**
 * Makes one try, and logs its start and its end. The end is `done` or `failed`, or `aborted` if it
 * gave up at its signal. A try that hangs, or whose process crashes first, logs no end.
 */
export function makeTry(run, process, { kind, message, name, plan, extra }, details) {
  const { attempt, deliveryKey } = details;
  const own = { kind, message, name };
  // Without `retry`, a step's `attempt` is that of its message, which a crash changes.
  const isRetried = kind === 'undo' || plan.attempts !== undefined;
  const index = isRetried ? attempt - 1 : run.countFailures(message, name);
  const end = plan.tries[index] ?? plan.tries.at(-1);
  const started = run.note(process, { ...own, ...extra, attempt, deliveryKey, plan, plans: end });
  run.reach(process, `the start of the ${kind} ${name}`);

  return new Promise((resolve, reject) => {
    if (end === 'hangs') return;
    const finish = () => {
      if (started.end || process.hasExited) return;
      run.noteEnd(started, end === 'works' ? 'done' : 'failed');
      run.reach(process, `the end of the ${kind} ${name}`);
      if (end === 'works') resolve({ try: started.index, value: plan.value });
      else reject(failure(end === 'fatal' ? run.library.UnrecoverableError : Error, name));
    };
    if (plan.duration === 0) return finish();
    run.scheduler.after(plan.duration, process, finish);
    if (!plan.readsSignal) return;
    const abort = () => {
      if (started.end || process.hasExited) return;
      run.noteEnd(started, 'aborted');
      reject(details.signal.reason);
    };
    if (details.signal.aborted) abort();
    else details.signal.addEventListener('abort', abort);
  });
}
