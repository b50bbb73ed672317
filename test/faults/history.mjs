// Each process appends what it does to a file of its own, one JSON event a line. Every event has a
// `type`, the process it is `by`, and the time it was logged `at`. All share the host's clock.
//
//   store     id, revision, topic, key?, call, dueAt, every?, end?, began, confirmed
//   remove    id, began, confirmed
//   claim     id, token, revision, began, leaseEnd
//   renew     id, token, began, leaseEnd        only one that the storage accepted
//   settling  id, token                         before the request
//   settled   id, token, held                   after it
//   start     id, token, revision, dueAt, until?   a handler was called, with a permit until then
//   finish    id, token, ok                     it returned, or threw as its message asked
//   row       id, revision, dueAt               history had this ack when the run ended
//   flow      id, removed                       a message with steps has been stored, and sent its notice
//   step      id, name, calledAt                a step's function ran, in a call that began then
//   recorded  id, name                          that step resolved
//   flowed    id, result                        the handler got to its end
//   saga      id, triedCancel, isCancelled      a saga has been stored, and perhaps cancelled
//   effect    id, name, calledAt                a step of it took effect, in a call that began then
//   undone    id, name, calledAt                that step's undo did
//   sagaReturned  id                            its handler got to its end
//   sagaDied  id, error                         it was dead when the run ended
//   limits    key?, max, began                  setLimits has set a rate, or with no max ended it
//   limitsRead  key?, max                       getLimits gave this
//   order     id, key                           a message with subscribers has been stored
//   received  id, subscriber                    that subscriber has handled it
//   export    id, dies, outcome?, result?       `result` has answered
//   toldOfDeath  id                             the `onDead` message of that export was handled
//   tenant    id, isPurged, began, wasRejected  its message has been stored, and perhaps purged
//   secret    id                                the raw database had its data when the run ended
//   fault     kind, victim?, began, tally?      logged when it is over; no victim: the database
//   counter   id, count                         what transactional handlers committed
//   left      id, state                         still stored when the run ended
//   end                                         the run is over, or has been given up
//   crash     victim, cause                     a process ended unasked
import { appendFileSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

/** The host's clock, also in a process whose own has been set wrong. */
export const trueNow = Date.now;

/** Gives `log(type, fields)`, which also takes a list. What it has written survives SIGKILL. */
export function openHistory(folder, by) {
  const file = openSync(join(folder, `${by}.jsonl`), 'a');
  return (type, fields) => {
    const at = trueNow();
    const lines = [fields].flat().map((own) => `${JSON.stringify({ type, by, at, ...own })}\n`);
    appendFileSync(file, lines.join(''));
  };
}

/** The events of all processes, in order of time. A line that a kill cut short is dropped. */
export function readHistory(folder) {
  return readdirSync(folder)
    .filter((name) => name.endsWith('.jsonl'))
    .flatMap((name) => readFileSync(join(folder, name), 'utf8').split('\n').slice(0, -1))
    .map((line) => JSON.parse(line))
    .sort((a, b) => a.at - b.at);
}
