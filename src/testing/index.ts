export {
  storageConformance,
  type ConformanceCase,
  type ConformanceRunner,
  type StorageFactory,
} from './conformance/index.js';
export type { Happening } from './happenings.js';
export {
  PitstopTester,
  type AdvanceOptions,
  type ModuleBuilder,
  type PitstopTesterOptions,
} from './tester.js';
