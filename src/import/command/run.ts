import { NestFactory } from '@nestjs/core';
import mongoose from 'mongoose';
import { PitstopValidationError } from '../../core/errors.js';
import { toFailure } from '../../core/failure.js';
import { show } from '../../core/message/show.js';
import { PitstopModule } from '../../pitstop.module.js';
import { PitstopService } from '../../pitstop.service.js';
import { importAgenda } from '../agenda.js';
import { importOriginal } from '../original.js';
import type { ImportReport } from '../transfer.js';
import { type Arguments, HELP, readArguments } from './arguments.js';
import { progressBar, summary, withoutPasswords } from './output.js';

interface Output {
  write(text: string): unknown;
  isTTY?: boolean;
}

/** Runs the `pitstop` command, and returns its exit code. */
export async function run(args: string[], stdout: Output, stderr: Output): Promise<number> {
  try {
    const given = readArguments(args);
    if (given === 'help') {
      stdout.write(`${HELP}\n`);
      return 0;
    }
    const report = await runImport(given, stderr.isTTY ? stderr : undefined);
    stdout.write(`${given.json ? JSON.stringify(report) : summary(report, given.dryRun)}\n`);
    return report.skipped.length > 0 ? 1 : 0;
  } catch (error) {
    stderr.write(`${withoutPasswords(toFailure(error, 0).message, args)}\n`);
    return 2;
  }
}

async function runImport(given: Arguments, terminal: Output | undefined): Promise<ImportReport> {
  const { kind, from, fromCollection, target, topic, timeZone, dryRun } = given;
  const client = new mongoose.mongo.MongoClient(from);
  let app;
  try {
    const source = client.db().collection(fromCollection);
    const listed = await client
      .db()
      .listCollections({}, { nameOnly: true, authorizedCollections: true })
      .toArray();
    if (!listed.some(({ name }) => name === fromCollection)) {
      const names = listed.map(({ name }) => name).sort();
      throw new PitstopValidationError(
        `The database ${show(source.dbName)} has no collection ${show(fromCollection)}. It has ${names.slice(0, 20).map(show).join(', ') || 'none'}. Name one with --from-collection.`,
      );
    }
    const total = terminal ? await source.estimatedDocumentCount() : 0;
    const onProgress = (count: number) => {
      terminal?.write(progressBar(count, total));
    };

    const root = PitstopModule.forRoot({ ...target, autoStart: false });
    app = await NestFactory.createApplicationContext(root, { logger: false, abortOnError: false });
    const pitstop = app.get(PitstopService);
    return await (kind === 'agenda'
      ? importAgenda(pitstop, source, { timeZone, dryRun, onProgress })
      : importOriginal(pitstop, source, { topic, dryRun, onProgress }));
  } finally {
    terminal?.write('\r\x1b[K');
    await Promise.all([app?.close(), client.close()]);
  }
}
