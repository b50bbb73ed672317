/**
 * The part of the Standard Schema interface, version 1, that Pitstop uses. The schemas of zod,
 * valibot and other libraries implement it.
 */
export interface StandardSchema<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly version: 1;
    readonly validate: (value: unknown) => SchemaResult<Output> | Promise<SchemaResult<Output>>;
    /** This exists only for the compiler. */
    readonly types?: { readonly input: Input; readonly output: Output } | undefined;
  };
}

export type SchemaResult<Output> =
  | { readonly value: Output; readonly issues?: undefined }
  | { readonly issues: readonly SchemaIssue[] };

export interface SchemaIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

/** The schemas of some libraries are functions. */
export function isStandardSchema(value: unknown): value is StandardSchema {
  const standard = (Object(value) as Partial<StandardSchema>)['~standard'];
  return typeof standard?.validate === 'function';
}
