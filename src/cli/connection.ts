import { readFileSync } from 'node:fs';
import type { Command } from 'commander';
import { connect } from '../connect.js';
import type { TlsOptions } from '../core/adapter/contract.js';
import { abortable } from '../core/async/waiting.js';
import { reasonOf } from '../core/errors/text.js';
import type { Bus } from '../core/extension.js';
import { wholeNumber } from './arguments.js';
import { usageError } from './errors.js';
import type { Interrupt } from './interrupt.js';
import { flushWarnings, info, setQuiet, warn, warnLimited } from './output/stderr.js';

export interface ConnectionFlags {
  clientId?: string;
  connectTimeout?: number;
  maxBytes: number;
  tlsCa?: string;
  tlsCert?: string;
  tlsKey?: string;
  quiet?: boolean;
}

const CLOSE_TIMEOUT = 5000;

/** Adds what every command has: its arguments, the connection options, and examples for the help. */
export function addCommonOptions(command: Command, examples: readonly string[]): Command {
  return command
    .argument('[words...]')
    .option('-q, --quiet', 'print only warnings and errors on stderr')
    .optionsGroup('Connection:')
    .option('--client-id <id>', 'name this client; on MQTT a group needs it to outlive the process')
    .option('--connect-timeout <ms>', 'give up connecting after this long (default: 10000)', wholeNumber(1))
    .option('--max-bytes <n>', 'the largest message', wholeNumber(1), 16 * 1024 * 1024)
    .option('--tls-ca <file>', 'trust this certificate authority')
    .option('--tls-cert <file>', "the client's certificate")
    .option('--tls-key <file>', "the client's private key")
    .addHelpText('after', `\nWithout a URL, PATCHBUS_URL is used.\n\nExamples:\n  ${examples.join('\n  ')}`);
}

/** Connects, runs `work`, and closes the bus whatever happens. */
export async function withBus(
  url: string,
  flags: ConnectionFlags,
  interrupt: Interrupt,
  work: (bus: Bus) => Promise<void>,
): Promise<void> {
  if (flags.quiet) setQuiet();
  const connecting = connect(url, {
    clientId: flags.clientId,
    connectTimeout: flags.connectTimeout,
    maxMessageBytes: flags.maxBytes,
    tls: readTls(flags),
    logger: { warn, error: warn },
  });
  const bus = await abortable(connecting, interrupt.signal);
  bus.on('error', (error) => warnLimited(error.code, error.message));
  bus.on('state', (state) => state === 'connected' && info(`Connected to ${bus.status().url} again.`));
  try {
    await work(bus);
  } finally {
    await bus.close({ timeout: CLOSE_TIMEOUT });
    flushWarnings();
  }
}

function readTls({ tlsCa, tlsCert, tlsKey }: ConnectionFlags): TlsOptions | undefined {
  if ((tlsCa ?? tlsCert ?? tlsKey) === undefined) return undefined;
  const read = (path: string | undefined): string | undefined =>
    path === undefined ? path : readFileSync(path, 'utf8');
  try {
    return { ca: read(tlsCa), cert: read(tlsCert), key: read(tlsKey) };
  } catch (cause) {
    throw usageError(`A file for TLS cannot be read: ${reasonOf(cause)}.`);
  }
}
