import type { ApiSchedule } from '../../api/api.types.js';
import { cronInWords } from '../lib/cron-words.js';
import { ruleInWords } from '../lib/rule-words.js';
import { Fact, Time } from './common.js';

const MISSED = {
  once: 'One is delivered for all that were missed',
  all: 'Each is delivered, in order',
  skip: 'Skipped',
};

export function Schedule(schedule: ApiSchedule & { upcoming: string[] }) {
  const { cron, rrule, timeZone, start, end, limit, remaining, missed, upcoming } = schedule;
  return (
    <section aria-label="Schedule">
      <h3>Schedule</h3>
      <p class="words">
        {inWords(schedule)} <span class="muted">({timeZone})</span>
      </p>
      <dl>
        <Fact name="Pattern">{cron && <code>{cron}</code>}</Fact>
        <Fact name="Rule">{rrule && <pre tabIndex={0}>{rrule}</pre>}</Fact>
        <Fact name="Start">{start && <Time at={start} />}</Fact>
        <Fact name="End">{end && <Time at={end} />}</Fact>
        <Fact name="Left">{limit !== null && `${remaining ?? limit} of ${limit}`}</Fact>
        <Fact name="If missed">{MISSED[missed]}</Fact>
        <Fact name="Next times">
          {upcoming.length > 0 && (
            <ol>
              {upcoming.map((at) => (
                <li key={at}>
                  <Time at={at} />
                </li>
              ))}
            </ol>
          )}
        </Fact>
      </dl>
    </section>
  );
}

export function inWords({ every, cron, rrule }: ApiSchedule): string {
  if (rrule) return ruleInWords(rrule);
  return every ? `Every ${every.replace(/^1 (?=\w+$)/, '')}` : cronInWords(cron ?? '');
}
