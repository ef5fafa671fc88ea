import type { Command } from 'commander';
import { patternLevels } from '../../core/channels/matcher.js';
import { type Bus, extensionOf } from '../../core/extension.js';
import { isLoopback } from '../../gateway/access/origins.js';
import type { AccessRequest } from '../../gateway/index.js';
import { repeated, takeUrl, wholeNumber } from '../arguments.js';
import { addCommonOptions, type ConnectionFlags, withBus } from '../connection.js';
import { usageError } from '../errors.js';
import type { Interrupt } from '../interrupt.js';
import { info } from '../output/stderr.js';
import { writeOut } from '../output/stdout.js';
import { matchesSecret } from '../secret.js';

interface Flags extends ConnectionFlags {
  port: number;
  host: string;
  path?: string;
  origin?: string[];
  allow?: string[];
  readOnly?: boolean;
}

export function addGateway(program: Command, interrupt: Interrupt): void {
  const command = program
    .command('gateway')
    .usage('[url] [options]')
    .summary('put a broker on a WebSocket')
    .description(
      'Serve the broker to WebSocket clients, and print the URL for them. If PATCHBUS_GATEWAY_TOKEN is set, ' +
        'clients must present it; beyond loopback it must be set.',
    )
    .option('-p, --port <port>', '0 takes any free one', wholeNumber(0, 65_535), 8080)
    .option('--host <address>', 'the address to listen on', '127.0.0.1')
    .option('--path <path>', 'the path to serve (default: /)')
    .option('--origin <origin>', "let this site's pages connect; may be repeated", repeated)
    .option('--allow <pattern>', 'confine clients to these channels; may be repeated', repeated)
    .option('--read-only', 'let clients only subscribe, outside groups');
  addCommonOptions(command, [
    'patchbus gateway memory://',
    "patchbus gateway amqp://localhost --origin http://localhost:5173 --allow 'news/#' --read-only",
  ]).action((words: string[], flags: Flags) => run(words, flags, interrupt));
}

async function run(words: string[], flags: Flags, interrupt: Interrupt): Promise<void> {
  const [url, rest] = takeUrl(words);
  if (rest.length > 0) throw usageError('gateway takes only a URL. Give patterns with --allow.');
  const { port, host, path, origin, readOnly } = flags;
  const token = process.env.PATCHBUS_GATEWAY_TOKEN;
  // An empty value most likely means a missing secret, which must not open the gateway to everybody.
  if (token === '') throw usageError('PATCHBUS_GATEWAY_TOKEN is empty. Give it a value, or unset it.');
  if (token === undefined && !isLoopback(host)) {
    throw usageError('Beyond loopback, set PATCHBUS_GATEWAY_TOKEN, or anybody could use the broker.');
  }
  const { serve } = await import('../../gateway/index.js');

  await withBus(url, flags, interrupt, async (bus) => {
    const gateway = await serve(bus, {
      port,
      host,
      path,
      origins: origin?.includes('*') ? '*' : origin,
      maxGroups: readOnly ? 0 : undefined,
      authenticate: token === undefined ? undefined : (request) => matchesSecret(request.token, token),
      authorize: rulesOf(bus, flags),
    });
    try {
      await writeOut(`${gateway.url}\n`);
      info(`Serving ${bus.status().url}. Ctrl-C ends it.`);
      await interrupt.wait();
    } finally {
      await gateway.close();
    }
  });
}

function rulesOf(bus: Bus, { allow, readOnly }: Flags): (access: AccessRequest) => boolean {
  const { channels } = extensionOf(bus);
  const allowed = allow?.map((pattern) => patternLevels(channels.pattern(pattern)));
  return ({ action, channel }) =>
    (!readOnly || action === 'subscribe' || action === 'receive') &&
    (allowed?.some((levels) => covers(levels, patternLevels(channel))) ?? true);
}

/** Whether every channel that `inner` matches is one that `outer` matches. */
function covers(outer: readonly string[], inner: readonly string[]): boolean {
  for (const [index, level] of outer.entries()) {
    if (level === '#') return true;
    const other = inner[index];
    if (other === undefined || other === '#' || (level !== '+' && level !== other)) return false;
  }
  return outer.length === inner.length;
}
