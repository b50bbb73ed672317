export { importAgenda, type AgendaImportOptions, type AgendaJob } from './agenda.js';
export { importOriginal, type OriginalImportOptions } from './original.js';
export type { ImportOptions, ImportReport, ImportSource } from './transfer.js';
