// Nest 12 is an ES module. Node lets a CommonJS package such as nestjs-cls require it, but Jest on
// Node 20 does not. So this gives `require` the real modules, as `import` has loaded them. Import
// such a package with `await import()`, since Jest would load a static import before this file.
import { jest } from '@jest/globals';

const REQUIRED = [
  '@nestjs/common',
  '@nestjs/core',
  '@nestjs/core/errors/exceptions/unknown-dependencies.exception.js',
  '@nestjs/core/injector/injector.js',
];

for (const name of REQUIRED) {
  const loaded = await import(name);
  jest.doMock(name, () => loaded);
}
