import type { Command } from 'commander';
import { abortable } from '../../core/async/waiting.js';
import { quote } from '../../core/errors/text.js';
import { type RelayStatus, relay } from '../../core/relay/relay.js';
import { isUrl, takeName, takeUrl } from '../arguments.js';
import { addCommonOptions, type ConnectionFlags, withBus } from '../connection.js';
import { CommandError, EXIT, usageError } from '../errors.js';
import type { Interrupt } from '../interrupt.js';
import { counted, info, warn } from '../output/stderr.js';
import { fromOption } from './sub.js';

interface Flags extends ConnectionFlags {
  to?: string;
  group?: string;
  filter?: string;
  from?: 'latest' | 'earliest';
  retain?: boolean;
  sourceName?: string;
  targetName?: string;
}

const TLS_SCHEME = /^\s*[^:]*(?<!w)s:/i;

export function addRelay(program: Command, interrupt: Interrupt): void {
  const command = program
    .command('relay')
    .usage('[source] [target] <pattern...> [options]')
    .summary('carry messages to another broker')
    .description(
      'Carry messages, and requests with their replies, from the source URL to the target URL. ' +
        'A single URL is the target; with none, the target is PATCHBUS_TARGET_URL.',
    )
    .option('--to <pattern>', "the target's channel, repeating the pattern's wildcards")
    .option('-g, --group <name>', 'let the source keep the backlog while the relay is away')
    .option('--filter <filter>', 'carry only what matches an OSGi filter')
    .addOption(fromOption())
    .option('--retain', 'have the target retain each message')
    .option('--source-name <name>', 'name the source alike in every relay of a ring')
    .option('--target-name <name>', 'likewise the target');
  addCommonOptions(command, [
    "patchbus relay mqtt://localhost kafka://localhost:9092 'sensors/*' --to 'iot/sensors/*'",
    "patchbus relay amqp://localhost mqtt://localhost 'orders/#' 'refunds/#' --group relay",
  ]).action((words: string[], flags: Flags) => run(words, flags, interrupt));
}

async function run(words: string[], flags: Flags, interrupt: Interrupt): Promise<void> {
  const [sourceUrl, targetUrl, channels] = takeUrls(words);
  takeName('pattern', channels, Infinity);
  if (channels.some(isUrl)) throw usageError('The URLs come before the patterns. See --help.');
  const { to, group, filter, from, retain, sourceName, targetName, clientId } = flags;
  // Where only one end has TLS, the certificates apply only to that end.
  const flagsFor = (url: string, other: string): Flags =>
    !TLS_SCHEME.test(url) && TLS_SCHEME.test(other)
      ? { ...flags, tlsCa: undefined, tlsCert: undefined, tlsKey: undefined }
      : flags;
  // An MQTT broker disconnects a client when another connects with the same id.
  const targetFlags = { ...flagsFor(targetUrl, sourceUrl), clientId: clientId && `${clientId}-target` };

  await withBus(targetUrl, targetFlags, interrupt, (target) =>
    withBus(sourceUrl, flagsFor(sourceUrl, targetUrl), interrupt, async (source) => {
      const starting = relay(source, target, [{ channels, to, group, filter, from, retain }], {
        sourceName,
        targetName,
      });
      const running = await abortable(starting, interrupt.signal);
      info(`Relaying ${channels.map(quote).join(', ')} from ${source.status().url} to ${target.status().url}.`);
      await interrupt.wait();
      await abortable(running.flush(), interrupt.deadline);
      const status = running.status();
      await running.close();
      summarise(status, source.status().counters.failed, flags);
    }),
  );
}

/** @param failed The messages given up on. A route's own count is of attempts, and misses those that were too large. */
function summarise({ routes }: RelayStatus, failed: number, { filter }: Flags): void {
  const total = (name: 'carried' | 'skipped'): number => routes.reduce((sum, route) => sum + route[name], 0);
  const [carried, skipped] = [total('carried'), total('skipped')];
  const reason = `${filter === undefined ? '' : 'not matching --filter, or as '}having been at the target already`;
  const text = [
    `Carried ${counted(carried, 'message')}.`,
    ...(skipped > 0 ? [`Left out ${counted(skipped, 'message')} as ${reason}.`] : []),
    ...(failed > 0 ? [`Could not carry ${counted(failed, 'message')}: see the errors above.`] : []),
  ].join(' ');
  if (carried === 0 && failed > 0) throw new CommandError(EXIT.failed, text);
  // Leaving out everything is no failure: the way back of a two-way relay may have seen nothing but echoes.
  if (failed > 0 || (carried === 0 && skipped > 0)) warn(text);
  else info(text);
}

function takeUrls(words: string[]): [source: string, target: string, rest: string[]] {
  const both = isUrl(words[0]) && isUrl(words[1]);
  const [source] = takeUrl(both ? words : []);
  return [source, ...takeUrl(both ? words.slice(1) : words, 'PATCHBUS_TARGET_URL')];
}
