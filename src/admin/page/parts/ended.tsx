import type { ApiHistoryPage, ApiResult, Outcome } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { usePoll } from '../lib/poll.js';
import { Empty, Fact, Problem, Time } from './common.js';
import { Value } from './payload.js';

const ENDS: Record<Outcome | 'removed', string> = {
  acked: 'This message was delivered',
  expired: 'This message expired',
  cancelled: 'This message was cancelled',
  removed: 'This message was removed',
  dead: 'This message died, and was then deleted',
  nacked: 'This message failed, and is no longer stored',
  snoozed: 'This message is no longer stored',
};

/** Says how a message that is not stored has ended, as far as its kept result or history shows. */
export function Ended({ id, wasSeen }: { id: string; wasSeen: boolean }) {
  const { pollSettings } = useDashboard();
  const history = usePoll<ApiHistoryPage>('history', { id, limit: '1' }, pollSettings);
  const result = usePoll<ApiResult>('message/result', { id }, pollSettings);
  if (history.loading || result.loading) return <Empty title="Loading…" />;
  const [last] = history.data?.items ?? [];
  const kept = result.error?.status === 404 ? undefined : result.data;
  const outcome = kept?.outcome ?? last?.outcome;
  if (!outcome && history.error?.status === 503) {
    return <Problem what="how the message ended" error={history.error} stale={false} />;
  }
  if (!outcome || outcome === 'pending') return <NoRecord wasSeen={wasSeen} />;
  // The rows of an original are those of its copies, each of which has an outcome of its own.
  const isOriginal = last?.copyId !== undefined && last.copyId !== id;
  return (
    <>
      <p class="words">
        {isOriginal ? 'This message was copied to its subscribers' : ENDS[outcome]}
      </p>
      <dl>
        <Fact name="Last attempt">{last && <Time at={last.startedAt} />}</Fact>
        <Fact name="Topic">{!isOriginal && (kept ?? last)?.topic}</Fact>
        <Fact name="Key">{last?.key}</Fact>
        <Fact name="Kept result">
          {kept?.resultOmitted ?? (kept?.result && <Value {...kept.result} />)}
        </Fact>
        <Fact name="Error">{kept?.error?.message}</Fact>
      </dl>
    </>
  );
}

function NoRecord({ wasSeen }: { wasSeen: boolean }) {
  if (wasSeen) {
    return (
      <Empty title="This message is no longer stored">
        It was delivered, cancelled or deleted.
      </Empty>
    );
  }
  return (
    <Empty title="Nothing is on record for this id">
      A delivered message is deleted. Only keepHistory and keepResult keep a record of it.
    </Empty>
  );
}
