#!/usr/bin/env node
import { CommanderError } from 'commander';
import { EXIT, exitCodeOf, messageOf } from './errors.js';
import { Interrupt } from './interrupt.js';
import { warn } from './output/stderr.js';
import { createProgram } from './program.js';

async function run(): Promise<number> {
  const interrupt = new Interrupt();
  try {
    await createProgram(interrupt).parseAsync();
    return EXIT.ok;
  } catch (error) {
    // The parser has printed its help or its error already.
    if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.ok : EXIT.usage;
    if (error !== interrupt.signal.reason) warn(messageOf(error));
    return exitCodeOf(error);
  }
}

function crash(error: unknown): never {
  warn(messageOf(error));
  process.exit(EXIT.failed);
}

// Each write handles its own failure in a callback; without a listener it would also end the process.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
process.on('uncaughtException', crash);

// An open standard input, a stalled reader or an abandoned attempt to connect would keep the process alive.
run().then((code) => process.stderr.write('', () => process.exit(code)), crash);
