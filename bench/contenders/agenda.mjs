import { MongoBackend, MongoChangeStreamNotificationChannel } from '@agendajs/mongo-backend';
import { Agenda } from 'agenda';
import { MongoClient } from 'mongodb';
import { CONCURRENCY, TOPIC } from '../settings.mjs';

export async function open({ uri, producer, waiting, processes, knownIds, handle, acked }) {
  const client = await MongoClient.connect(uri);
  const db = client.db();
  const jobs = db.collection('agendaJobs');
  const agenda = new Agenda({
    backend: new MongoBackend({ mongo: db }),
    maxConcurrency: CONCURRENCY,
    defaultConcurrency: CONCURRENCY,
    // Each poll claims one job at a time, so frequent polls (5 s by default) overlap and drain
    // faster. A lock limit gained nothing on this backlog; `removeOnComplete` costs a request.
    // Many waiting workers have their streams, and would overload the server with such polls.
    processEvery: waiting && processes > 1 ? 1000 : 10,
    // The stream looks up each job that changes, which only slows a backlog.
    ...(waiting && { notificationChannel: new MongoChangeStreamNotificationChannel({ db }) }),
  });
  agenda.define(TOPIC, async (job) => handle(job.attrs.data));
  // Emitted once the job's last write is done.
  agenda.on('complete', () => acked(1));
  await agenda.ready;
  // Its own index makes a claim step over every job that is locked or finished.
  if (!producer) await jobs.createIndex({ name: 1, lockedAt: 1, nextRunAt: 1, priority: -1 });
  // `unique` has no index of its own, and would scan.
  if (knownIds) await jobs.createIndex({ 'data.id': 1, name: 1 }, { unique: true });

  return {
    store({ message, topic, id, at, recurring }) {
      const job = agenda.create(topic, id ? { id, ...message } : message);
      // Not `agenda.every`, which keeps one schedule for each name.
      if (recurring) job.repeatEvery('1 hour');
      else if (id) job.unique({ 'data.id': id });
      return job.schedule(new Date(at ?? Date.now())).save();
    },
    start: () => agenda.start(),
    count: () => jobs.countDocuments({ nextRunAt: { $ne: null } }),
    async close() {
      await agenda.stop();
      await client.close();
    },
  };
}
