import { BackgroundJobs } from '@clipboard-health/mongo-jobs';
import mongoose from 'mongoose';
import { CONCURRENCY, TOPIC } from '../settings.mjs';

export async function open({ uri, waiting, handle, acked }) {
  const dbConnection = await mongoose.createConnection(uri).asPromise();
  // A worker claims one job at a time, so several that share the slots drain faster.
  const length = waiting ? 1 : 4;
  const workers = Array.from({ length }, () => createWorker(dbConnection, handle, acked));
  const [jobs] = workers;
  await Promise.all([jobs.jobModel.init(), jobs.scheduleModel.init()]);

  const options = {
    maxConcurrency: CONCURRENCY / length,
    // The stream looks up each job that is claimed, which only slows a backlog.
    useChangeStream: Boolean(waiting),
    // It sets no timer for a future job, so this check (10 s by default) is its lateness. It is
    // made in memory, and costs no request.
    ...(waiting && { newJobCheckWaitMS: 2 }),
  };
  return {
    store: ({ message, topic, id, at }) =>
      jobs.enqueue(topic, message, { unique: id, startAt: at && new Date(at) }),
    start: () => Promise.all(workers.map((worker) => worker.start(['bench'], options))),
    count: () => jobs.jobModel.countDocuments(),
    async close() {
      await Promise.all(workers.map((worker) => worker.stop()));
      await dbConnection.close();
    },
  };
}

function createWorker(dbConnection, handle, acked) {
  // By default it sends StatsD packets for each job.
  const metricsReporter = { gauge() {}, increment() {}, timing() {} };
  const jobs = new BackgroundJobs({ dbConnection, metricsReporter });
  jobs.register({ name: TOPIC, perform: async (data) => handle(data) }, 'bench');

  // It has no event for a written ack, which is this delete.
  const deleteJobs = jobs.jobsRepo.deleteJobs.bind(jobs.jobsRepo);
  jobs.jobsRepo.deleteJobs = (ids) => deleteJobs(ids).then(() => acked(ids.length));
  return jobs;
}
