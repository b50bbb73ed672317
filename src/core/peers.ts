export type Peer =
  | 'pg'
  | 'better-sqlite3'
  | '@opentelemetry/api'
  | 'drizzle-orm'
  | 'kysely'
  | `class-transformer${'' | '/cjs' | '/esm5'}`;

/**
 * Imports an optional peer dependency. Each `import()` is directly inside a `try`, because a
 * bundler otherwise fails on a package that is not installed.
 */
export async function importPeer(name: Peer): Promise<unknown> {
  // eslint-disable-next-line no-useless-catch
  try {
    switch (name) {
      case 'pg':
        return await import('pg');
      case 'better-sqlite3':
        return await import('better-sqlite3');
      case '@opentelemetry/api':
        return await import('@opentelemetry/api');
      case 'drizzle-orm':
        return await import('drizzle-orm');
      case 'kysely':
        return await import('kysely');
      case 'class-transformer':
        return await import('class-transformer');
      case 'class-transformer/cjs':
        // @ts-expect-error The package keeps the types of this file in another folder.
        return await import('class-transformer/cjs/TransformOperationExecutor.js');
      case 'class-transformer/esm5':
        // @ts-expect-error The package keeps the types of this file in another folder.
        return await import('class-transformer/esm5/TransformOperationExecutor.js');
    }
  } catch (error) {
    throw error;
  }
}
