/** A job's document, as Agenda stores it. */
export interface AgendaJob {
  _id: unknown;
  name: string;
  data?: unknown;
  [field: string]: unknown;
}

/** A library whose jobs can be imported. Pulse is a fork of Agenda 5. */
export type Library = 'Agenda 5' | 'Agenda 6' | 'Pulse';

/**
 * Returns the libraries that may have written a job, judged by fields that they always write, even
 * as `null`. A job that was saved before and after an upgrade has the fields of two. A job that has
 * none of those fields may come from any.
 */
export function librariesOf(job: AgendaJob): Library[] {
  const libraries: Library[] = [];
  if (isFromAgenda5OrPulse(job)) libraries.push('attempts' in job ? 'Pulse' : 'Agenda 5');
  if ('debounceStartedAt' in job) libraries.push('Agenda 6');
  return libraries.length > 0 ? libraries : ['Agenda 5', 'Agenda 6', 'Pulse'];
}

/** Whether Agenda 5 or Pulse has saved a job. Agenda 6 never writes `shouldSaveResult`. */
export function isFromAgenda5OrPulse(job: AgendaJob): boolean {
  return 'shouldSaveResult' in job;
}
