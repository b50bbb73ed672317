export type { AgendaJob } from './agenda-job.js';
export { importAgenda, type AgendaImportOptions } from './agenda.js';
export { importOriginal, type OriginalImportOptions } from './original.js';
export type { ImportOptions, ImportReport, ImportSource } from './transfer.js';
