import { show } from '../core/message/show.js';
import { describeSpan } from '../core/schedule/duration.js';
import type { Schedule } from '../core/schedule/schedule.js';

const MAX_SHOWN = 20;

export interface Boot {
  backend: string;
  topics: string[];
  /** The declared schedules, each with its topic. */
  schedules: [string, Schedule][];
  delivering: boolean;
}

/**
 * Returns the line that is logged at boot, which names the backend, the topics and the schedules.
 */
export function bootLine({ backend, topics, schedules, delivering }: Boot): string {
  const described = schedules.map(([topic, { every, cron, timeZone }]) => {
    const rule = every ? `every ${describeSpan(every)}` : cron;
    return `${show(topic)} (${rule}, ${timeZone})`;
  });
  const state = delivering ? 'Started' : 'Storing, and not yet delivering,';
  return `${state} on ${backend}. Topics: ${list(topics.map(show))}. Schedules: ${list(described)}.`;
}

function list(items: string[]): string {
  const more = items.length > MAX_SHOWN ? ` and ${items.length - MAX_SHOWN} more` : '';
  return (items.slice(0, MAX_SHOWN).join(', ') || 'none') + more;
}
