import type { ApiHistoryPage, Outcome } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { usePoll } from '../lib/poll.js';
import { Empty, Fact, Time } from './common.js';

const ENDS: Record<Outcome, string> = {
  acked: 'This message was delivered',
  expired: 'This message expired',
  cancelled: 'This message was cancelled',
  dead: 'This message died, and was then deleted',
  nacked: 'This message failed, and is no longer stored',
  snoozed: 'This message is no longer stored',
};

/** Says how a message that is not stored has ended, as far as its history shows. */
export function Ended({ id, wasSeen }: { id: string; wasSeen: boolean }) {
  const { pollSettings } = useDashboard();
  const { data, error } = usePoll<ApiHistoryPage>('history', { id, limit: '1' }, pollSettings);
  const [last] = data?.items ?? [];
  if (!data && !error) return <Empty title="Loading…" />;
  if (!last) {
    return (
      <Empty title={wasSeen ? 'This message is no longer stored' : 'No trace of this message'}>
        {wasSeen
          ? 'It was delivered, cancelled or deleted.'
          : 'A message is deleted once it is delivered, and only keepHistory keeps a record of that.'}
      </Empty>
    );
  }
  return (
    <>
      <p class="words">{ENDS[last.outcome]}</p>
      <dl>
        <Fact name="Last attempt">
          <Time at={last.startedAt} />
        </Fact>
        <Fact name="Topic">{last.topic}</Fact>
        <Fact name="Key">{last.key}</Fact>
      </dl>
    </>
  );
}
