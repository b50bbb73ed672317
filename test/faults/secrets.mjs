// A tenant's secret is a text that is in all its data, and in nothing else.

export const secretOf = (tenant) => `secret(${tenant})`;

/** Gives the tenants whose secret is anywhere in these rows, each of which is given as text. */
export function tenantsIn(rows) {
  const found = rows.flatMap((row) => [...row.matchAll(/secret\((.*?)\)/g)]);
  return [...new Set(found.map(([, tenant]) => tenant))].map((id) => ({ id }));
}
