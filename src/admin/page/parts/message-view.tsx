import type { ComponentChildren } from 'preact';
import type { ApiMessage } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatSpan } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { Actions } from './actions.js';
import { Dialog, Empty, Fact, Link, Problem, Status, Time } from './common.js';
import { Payload } from './payload.js';
import { Schedule } from './schedule.js';

export function MessageView({ id, notice }: { id: string; notice: ComponentChildren }) {
  const { place, go, pace, readOnly } = useDashboard();
  const { data, receivedAt = 0, error } = usePoll<ApiMessage>('message', { id }, pace);
  const gone = error?.status === 404;
  const close = () => go({ ...place, id: undefined });

  return (
    <Dialog class="message" label={`Message ${id}`} onClose={close}>
      <header>
        <h2>{id}</h2>
        <button onClick={close}>Close</button>
      </header>
      {gone && (
        <Empty title={data ? 'This message is no longer stored' : 'This message is not stored'}>
          {data ? 'It was delivered or deleted.' : 'It may have been delivered or deleted.'}
        </Empty>
      )}
      {error && !gone && <Problem what="the message" error={error} stale={!!data} />}
      {!data && !error && <Empty title="Loading…" />}
      {data && !gone && (
        <>
          {!readOnly && <Actions of={data} onDeleted={close} />}
          <Facts of={data} receivedAt={receivedAt} />
          {data.lastError && <LastError {...data.lastError} />}
          {data.schedule && <Schedule {...data.schedule} upcoming={data.upcoming} />}
          <Payload message={data.message} types={data.types} />
        </>
      )}
      {notice}
    </Dialog>
  );
}

function Facts({ of, receivedAt }: { of: ApiMessage; receivedAt: number }) {
  const { place } = useDashboard();
  const { window, jitter, expiresAfter, maxWait, markedUntil } = of;
  return (
    <dl>
      <Fact name="State">
        <Status of={of} receivedAt={receivedAt} />
      </Fact>
      <Fact name="Waits for">
        {of.blockedBy && !of.paused && <Blocker by={of.blockedBy} hasKey={of.key !== null} />}
      </Fact>
      <Fact name="Topic">{of.topic}</Fact>
      <Fact name="Key">
        {of.key !== null && <Link to={{ topic: of.topic, key: of.key }}>{of.key}</Link>}
      </Fact>
      <Fact name="Priority">{of.priority !== 'normal' && of.priority}</Fact>
      <Fact name="Due">
        <Time at={of.dueAt} />
      </Fact>
      <Fact name="Next attempt">
        {of.nextAttemptAt && of.nextAttemptAt !== of.dueAt && <Time at={of.nextAttemptAt} />}
      </Fact>
      <Fact name="Only during">
        {window && `${window.from} to ${window.to}, ${window.days} (${window.timeZone})`}
      </Fact>
      <Fact name="Jitter">{jitter && `up to ${span(jitter)} later`}</Fact>
      <Fact name="Expires">{expiresAfter && `${span(expiresAfter)} after it is due`}</Fact>
      <Fact name="Longest wait">{maxWait !== undefined && span(maxWait)}</Fact>
      <Fact name="Only once until">{markedUntil && <Time at={markedUntil} />}</Fact>
      <Fact name="Attempts">{String(of.attempts)}</Fact>
      <Fact name="Retry policy">{of.retry && describeRetry(of.retry)}</Fact>
      <Fact name="From schedule">
        {of.scheduleId && <Link to={{ ...place, id: of.scheduleId }}>{of.scheduleId}</Link>}
      </Fact>
    </dl>
  );
}

function Blocker({ by, hasKey }: { by: NonNullable<ApiMessage['blockedBy']>; hasKey: boolean }) {
  const { place } = useDashboard();
  if (by.reason === 'limit') return <>a limit of its topic</>;
  if (by.reason === 'pause')
    return <>{hasKey ? 'its topic or its key' : 'its topic'} to be resumed</>;
  return (
    <>
      <Link to={{ ...place, id: by.id }}>{by.id}</Link>, which is first of its key
    </>
  );
}

const span = (ms: number) => (ms < 1000 ? `${ms}ms` : formatSpan(ms));

function describeRetry({
  attempts,
  delay,
  maxDelay,
  delays,
}: NonNullable<ApiMessage['retry']>): string {
  const parts = [
    attempts !== undefined && (attempts === null ? 'no limit' : `limit ${attempts}`),
    delay !== undefined && `first delay ${span(delay)}`,
    maxDelay !== undefined && `longest delay ${span(maxDelay)}`,
    delays && `after ${delays.map(span).join(', then ')}`,
  ];
  return parts.filter(Boolean).join(', ');
}

function LastError({ message, stack, at }: NonNullable<ApiMessage['lastError']>) {
  return (
    <section aria-label="Last error">
      <h3>
        Last error <Time at={at} />
      </h3>
      <div class="failure">
        <p>{message}</p>
        {stack && <pre tabIndex={0}>{stack}</pre>}
      </div>
    </section>
  );
}
