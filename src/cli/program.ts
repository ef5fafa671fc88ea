import { createRequire } from 'node:module';
import { Command } from 'commander';
import { addGateway } from './commands/gateway.js';
import { addInspect } from './commands/inspect.js';
import { addPub } from './commands/pub.js';
import { addRedrive } from './commands/redrive.js';
import { addRelay } from './commands/relay.js';
import { addRequest } from './commands/request.js';
import { addSub } from './commands/sub.js';
import type { Interrupt } from './interrupt.js';
import { warn } from './output/stderr.js';

const EPILOGUE = `
A URL starts with mqtt://, amqp://, amqp1://, kafka://, ws:// or a TLS form of
these. Leave it out to use PATCHBUS_URL, which also keeps a password out of the
process list. Times are milliseconds.

Examples:
  patchbus sub mqtt://localhost 'orders/#' --json
  patchbus pub mqtt://localhost orders/created '{"id":7}'
  PATCHBUS_URL=amqp://localhost patchbus inspect

Exit codes:
  0 done            3 no connection   6 no responder          130 interrupted
  1 other failure   4 access refused  7 the responder failed  143 terminated
  2 wrong usage     5 timed out       8 unusable input`;

export function createProgram(interrupt: Interrupt): Command {
  const { version } = createRequire(import.meta.url)('patchbus/package.json') as { version: string };
  const program = new Command('patchbus')
    .description('Publish, subscribe, ask and watch, the same on every broker.')
    .version(version)
    .addHelpText('after', EPILOGUE)
    .configureHelp({ subcommandTerm: (command) => `${command.name()} ${command.usage().replace(/ ?\[options]/, '')}` })
    .configureOutput({ outputError: (text) => warn(usageLine(text)) })
    .exitOverride();
  for (const add of [addPub, addSub, addRequest, addRelay, addGateway, addRedrive, addInspect]) add(program, interrupt);
  return program;
}

/** The parser's error as one line, without the values it quotes: `--password=…` is a likely unknown option. */
function usageLine(text: string): string {
  const line = text
    .replace(/^error: /, '')
    .replace(/^(unknown option '(?:--[^=']*|-[^-])).*'/s, "$1'")
    .replace(/^(option '[^']*') argument '.*' is invalid\./s, '$1 is invalid.')
    .replace(/^unknown command '.*[:@].*'/s, 'the command comes before the URL')
    .trim()
    .replace(/\s*\n\s*/g, ' ');
  return `${line.charAt(0).toUpperCase()}${line.slice(1).replace(/(?<![.)])$/, '.')} See --help.`;
}
