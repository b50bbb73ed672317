import type { ApiPausedKeys, ApiStats, ApiSubscriptions } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { usePoll } from '../lib/poll.js';
import { countsOf, withTopics } from '../lib/topics.js';
import { Attention } from './attention.js';
import { Forecast } from './forecast.js';
import { HistoryList } from './history.js';
import { MessageList } from './message-list.js';
import { TopicDetails } from './topic-details.js';
import { Topics } from './topics.js';
import { Totals } from './totals.js';
import { Trend } from './trend.js';

export function Overview(props: { stats: ApiStats | undefined; failed: boolean }) {
  const { pageState, pollSettings } = useDashboard();
  const { topic, idPrefix, key, tag } = pageState;
  const pausedKeys = usePoll<ApiPausedKeys>('paused-keys', {}, pollSettings).data;
  const subscriptions =
    usePoll<ApiSubscriptions>('subscriptions', {}, pollSettings).data?.items ?? [];
  // A topic with a paused key or a subscriber is listed even while it has no message.
  const named = [...(pausedKeys?.items ?? []), ...subscriptions].map((each) => each.topic);
  const stats = props.stats && withTopics(props.stats, named);
  const settings = { pausedKeys, subscriptions };
  return (
    <>
      <Attention />
      <Totals stats={stats} />
      <div class="overview">
        <Topics stats={stats} failed={props.failed} {...settings} />
        <Forecast />
      </div>
      {topic && <TopicDetails key={topic} counts={countsOf(topic, stats)} {...settings} />}
      {topic && <Trend topic={topic} />}
      <MessageList topics={stats?.topics ?? []} />
      {(idPrefix || key || tag) && <HistoryList />}
    </>
  );
}
