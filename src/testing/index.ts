export {
  storageConformance,
  type ConformanceCase,
  type ConformanceRunner,
  type StorageFactory,
} from './conformance/index.js';
export type { Happening } from './history.js';
export {
  PitstopTester,
  type AdvanceOptions,
  type ModuleBuilder,
  type PitstopTesterOptions,
} from './tester.js';
