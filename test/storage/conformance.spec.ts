import { storageConformance } from '../../src/testing/conformance/index.js';
import { backends } from '../support/backends.js';

for (const backend of backends) {
  backend.describe(backend.name, () => {
    storageConformance(backend.create, { describe, it });
  });
}
