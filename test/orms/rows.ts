import pg from 'pg';

/** Runs one statement on a connection of its own. */
export async function rowsOf(uri: string, text: string) {
  const client = new pg.Client(uri);
  await client.connect();
  return (await client.query(text).finally(() => client.end())).rows;
}
