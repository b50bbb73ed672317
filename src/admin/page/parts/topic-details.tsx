import type { ComponentChildren } from 'preact';
import type { ApiTopic } from '../../api/api.types.js';
import { setPaused } from '../lib/changes.js';
import { useDashboard } from '../lib/dashboard.js';
import { setKeyPaused, unsubscribe } from '../lib/topic-changes.js';
import type { TopicSettings } from '../lib/topics.js';
import { ChangeButton, Link, Time } from './common.js';
import { Limits } from './limits.js';

/** The panel with what holds one topic back or is set on it, and the buttons that change that. */
export function TopicDetails({ counts, ...settings }: { counts: ApiTopic } & TopicSettings) {
  const { topic, limits } = counts;
  const subscriptions = settings.subscriptions.filter((each) =>
    [each.topic, each.copyTopic].includes(topic),
  );
  return (
    <section class="panel topic-details" aria-label="Controls">
      <header>
        <h2>
          Controls <span class="muted">of {topic}</span>
        </h2>
      </header>
      <div class="parts">
        {limits?.heldUntil && (
          <Part name="Hold">
            <p class="with-button">
              <span>
                A snooze holds the topic until <Time at={limits.heldUntil} />
              </span>
              <ChangeButton change={setPaused(counts, false)}>End the hold</ChangeButton>
            </p>
          </Part>
        )}
        <Part name="Limits">
          <Limits of={counts} />
        </Part>
        <Part name="Paused keys">
          <PausedKeys topic={topic} pausedKeys={settings.pausedKeys} />
        </Part>
        {subscriptions.length > 0 && (
          <Part name="Subscribers">
            {subscriptions.map((each) => (
              <p key={each.copyTopic} class="with-button">
                <span>
                  <Link class="more" to={{ topic: each.copyTopic }}>
                    {each.copyTopic}
                  </Link>{' '}
                  {!each.isDeclared && <span class="status undeclared">undeclared</span>}
                </span>
                <ChangeButton change={unsubscribe(each)} label={`Unsubscribe ${each.subscriber}`}>
                  Unsubscribe
                </ChangeButton>
              </p>
            ))}
          </Part>
        )}
      </div>
    </section>
  );
}

function Part({ name, children }: { name: string; children: ComponentChildren }) {
  return (
    <div role="group" aria-label={name}>
      <h3>{name}</h3>
      {children}
    </div>
  );
}

function PausedKeys({ topic, pausedKeys }: { topic: string } & Pick<TopicSettings, 'pausedKeys'>) {
  const { readOnly, applyChange } = useDashboard();
  const keys = pausedKeys?.items.filter((each) => each.topic === topic).map(({ key }) => key);
  const submit = (event: SubmitEvent) => {
    event.preventDefault();
    const form = event.currentTarget as HTMLFormElement;
    const key = new FormData(form).get('key') as string;
    void applyChange(setKeyPaused(topic, key, true)).then((applied) => applied && form.reset());
  };
  return (
    <>
      {keys?.length === 0 && !pausedKeys?.partial && <p class="muted">No key is paused.</p>}
      {keys?.map((key) => (
        <p key={key} class="with-button">
          <Link class="more" to={{ topic, key }}>
            {key}
          </Link>
          <ChangeButton change={setKeyPaused(topic, key, false)} label={`Resume the key ${key}`}>
            Resume
          </ChangeButton>
        </p>
      ))}
      {pausedKeys?.partial && <p class="muted">Too many keys are paused to list them all.</p>}
      {!readOnly && (
        <form class="buttons" onSubmit={submit}>
          <input name="key" aria-label="Key to pause" placeholder="Key" required />
          <button>Pause the key</button>
        </form>
      )}
    </>
  );
}
