import type { ComponentChildren } from 'preact';
import type { ApiMessage, WaitReason } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { counted, formatLength } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { inWords } from '../lib/reasons.js';
import { Actions } from './actions.js';
import { Attempts, workerOf } from './attempts.js';
import { Dialog, Empty, Fact, Link, MessageLink, Problem, Status, Tags, Time } from './common.js';
import { Ended } from './ended.js';
import { Failure } from './failure.js';
import { Section } from './payload.js';
import { Schedule } from './schedule.js';
import { Timeline } from './timeline.js';

export function MessageView({ id, toast }: { id: string; toast: ComponentChildren }) {
  const { pageState, navigate, pollSettings, readOnly } = useDashboard();
  const { data, receivedAt = 0, error } = usePoll<ApiMessage>('message', { id }, pollSettings);
  const gone = error?.status === 404;
  const close = () => navigate({ ...pageState, id: undefined, attempt: undefined });

  return (
    <Dialog class="message" label={`Message ${id}`} onClose={close}>
      <header>
        <h2>{id}</h2>
        <button onClick={close}>Close</button>
      </header>
      {gone && <Ended id={id} wasSeen={!!data} />}
      {error && !gone && <Problem what="the message" error={error} stale={!!data} />}
      {!data && !error && <Empty title="Loading…" />}
      {data && !gone && (
        <>
          {!readOnly && <Actions of={data} onDeleted={close} />}
          <Facts of={data} receivedAt={receivedAt} />
          {data.lastError && <LastError {...data.lastError} />}
          {data.progress && <Section name="Progress" {...data.progress} />}
          {data.timeline.length > 0 && <Timeline of={data} />}
          {data.schedule && <Schedule {...data.schedule} upcoming={data.upcoming} />}
          <Section name="Payload" value={data.message} types={data.types} />
          {data.headers && <Section name="Headers" value={data.headers} />}
        </>
      )}
      {(data || gone) && (
        <Attempts key={pageState.attempt} id={data?.scheduleId ?? id} opensNewest={gone} />
      )}
      {toast}
    </Dialog>
  );
}

function Facts({ of, receivedAt }: { of: ApiMessage; receivedAt: number }) {
  const { window, jitter, expiresAfter, maxWait, markedUntil } = of;
  return (
    <dl>
      <Fact name="State">
        <Status of={of} receivedAt={receivedAt} />
        {of.cancelled && <span class="tag">cancelled</span>}
        {of.undoing && <span class="tag">{of.state === 'dead' ? 'undos begun' : 'undoing'}</span>}
      </Fact>
      <Fact name="Waits for">
        {of.waitsFor.length > 0 &&
          of.waitsFor.map((reason) => (
            <p key={reason}>
              <Reason of={of} reason={reason} />
            </p>
          ))}
      </Fact>
      <Fact name="Worker">{workerOf(of)}</Fact>
      <Fact name="Comes again">{of.strandedUntil && <Time at={of.strandedUntil} />}</Fact>
      <Fact name="Topic">
        <Link to={{ topic: of.topic }}>{of.topic}</Link>
      </Fact>
      <Fact name="Key">
        {of.key !== null && <Link to={{ topic: of.topic, key: of.key }}>{of.key}</Link>}
      </Fact>
      <Fact name="Tags">{of.tags && <Tags tags={of.tags} />}</Fact>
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
      <Fact name="Jitter">{jitter && `up to ${formatLength(jitter)} later`}</Fact>
      <Fact name="Expires">{expiresAfter && `${formatLength(expiresAfter)} after it is due`}</Fact>
      <Fact name="Longest wait">{maxWait !== undefined && formatLength(maxWait)}</Fact>
      <Fact name="Only once until">{markedUntil && <Time at={markedUntil} />}</Fact>
      <Fact name="Result kept">
        {of.keepResult && `for ${formatLength(of.keepResult)} after its end`}
      </Fact>
      <Fact name="Attempts">{String(of.attempts)}</Fact>
      <Fact name="Retry policy">{of.retry && describeRetry(of.retry)}</Fact>
      <Fact name="Child of">{of.parentId && <MessageLink id={of.parentId} />}</Fact>
      <Fact name="Copy of">{of.originalId && <MessageLink id={of.originalId} />}</Fact>
      <Fact name="From schedule">{of.scheduleId && <MessageLink id={of.scheduleId} />}</Fact>
    </dl>
  );
}

function Reason({ of, reason }: { of: ApiMessage; reason: WaitReason }) {
  if (reason === 'stepRetry') return <>the next try of the step {namePendingTries(of)}</>;
  if (reason === 'undoRetry') return <>the next try of the undo of {namePendingTries(of)}</>;
  if (reason !== 'key' || of.blockedBy?.reason !== 'key') return <>{inWords([reason], of)}</>;
  return (
    <>
      <MessageLink id={of.blockedBy.id} />, which is first of its key
    </>
  );
}

/** Hundreds of steps may wait at once, so only the first is named. */
function namePendingTries({ timeline }: ApiMessage): string {
  const [first, ...others] = timeline.filter((entry) => 'isPending' in entry && entry.isPending);
  const name = first?.name ?? '';
  return others.length > 0 ? `${name}, and of ${counted(others.length, 'other')}` : name;
}

function describeRetry({
  attempts,
  delay,
  maxDelay,
  delays,
}: NonNullable<ApiMessage['retry']>): string {
  const parts = [
    attempts !== undefined && (attempts === null ? 'no limit' : `limit ${attempts}`),
    delay !== undefined && `first delay ${formatLength(delay)}`,
    maxDelay !== undefined && `longest delay ${formatLength(maxDelay)}`,
    delays && `after ${delays.map(formatLength).join(', then ')}`,
  ];
  return parts.filter(Boolean).join(', ');
}

function LastError({ message, stack, at }: NonNullable<ApiMessage['lastError']>) {
  return (
    <section aria-label="Last error">
      <h3>
        Last error <Time at={at} />
      </h3>
      <Failure message={message} stack={stack} />
    </section>
  );
}
