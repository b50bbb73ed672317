import type { PitstopEvents } from '../../core/events.js';
import { copyTopicOf } from '../../core/message/subscriber.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import { storageError } from '../../storage/storage-error.js';
import type { PeriodicTask } from '../periodic-task.js';
import type { Heartbeat } from '../workers/heartbeat.js';
import type { Subscribers } from './subscribers.js';

/** A stored subscription, as `subscriptions()` returns it. */
export interface TopicSubscription {
  topic: string;
  subscriber: string;
  /** The topic in which the subscriber gets its copies. */
  copyTopic: string;
  /** Whether some live worker has this subscriber. If none has, its copies pile up. */
  isDeclared: boolean;
}

/**
 * Finds the subscriptions that are stored, and that no live worker declares any more. Its read also
 * tells a process of the subscriptions that other processes have stored or ended.
 */
export class UndeclaredSubscriptions implements PeriodicTask {
  private announced = new Set<string>();

  /** `schedule` is the same check for schedules, whose times this one follows. */
  constructor(
    private readonly subscribers: Subscribers,
    private readonly callLimiter: CallLimiter,
    private readonly events: PitstopEvents,
    private readonly heartbeat: Heartbeat,
    private readonly schedule: Pick<PeriodicTask, 'every'>,
  ) {}

  get every(): number {
    const { list, ownTopics } = this.subscribers;
    return list.all.length + ownTopics.length > 0 ? this.schedule.every : Infinity;
  }

  /**
   * Emits `undeclared` once for each subscription, and again only if it was declared in between.
   */
  async run(): Promise<void> {
    const found = (await this.list()).filter(({ isDeclared }) => !isDeclared);
    for (const { topic, subscriber, copyTopic } of found) {
      if (this.announced.has(copyTopic)) continue;
      this.events.emit('undeclared', () => ({ id: copyTopic, topic, subscriber }));
    }
    this.announced = new Set(found.map(({ copyTopic }) => copyTopic));
  }

  /** Returns all the stored subscriptions, sorted by the topic of their copies. */
  async list(): Promise<TopicSubscription[]> {
    const { list, ownTopics } = this.subscribers;
    await this.callLimiter.ensureOpen();
    await this.callLimiter.extend('`subscriptions()`');
    await list.refresh().catch((error) => {
      throw storageError(error, 'read the subscriptions');
    });
    const { all } = list;
    const areAllHere =
      this.heartbeat.hasJoined && all.every((each) => ownTopics.includes(copyTopicOf(each)));
    const workers = areAllHere || all.length === 0 ? [] : await this.heartbeat.list();
    const declared = new Set(workers.flatMap(({ subscriptions }) => subscriptions ?? []));
    return all
      .map((each) => {
        const copyTopic = copyTopicOf(each);
        const isDeclared = areAllHere || declared.has(copyTopic);
        return { topic: each.topic, subscriber: each.name, copyTopic, isDeclared };
      })
      .sort((a, b) => (a.copyTopic < b.copyTopic ? -1 : 1));
  }
}
