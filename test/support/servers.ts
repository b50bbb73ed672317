/** What the global setup has found and started. */
export const servers = JSON.parse(process.env.PITSTOP_TEST_SERVERS);

export const describeIf = (condition) => (condition ? describe : describe.skip);

/** For a suite that needs this backend, in a run that may be kept to another. */
export const describeOn = (backend: string) =>
  describeIf((servers.backend ?? backend) === backend && (backend !== 'mongo' || servers.mongod));
