import type { Command } from 'commander';
import { checkChannel } from '../../core/channels/names.js';
import { quote } from '../../core/errors/text.js';
import { parseHeaders, takeName, takeUrl, wholeNumber } from '../arguments.js';
import { addCommonOptions, type ConnectionFlags, withBus } from '../connection.js';
import { CommandError, EXIT } from '../errors.js';
import { addContentOptions, type Content, type ContentFlags, chooseInput, readWhole } from '../input/content.js';
import { createEncoder } from '../input/encoder.js';
import { Source } from '../input/source.js';
import type { Interrupt } from '../interrupt.js';
import { addFormatOptions, type FormatFlags, printMessage } from '../output/format.js';
import { contentOf } from '../output/payload.js';
import { counted, warn } from '../output/stderr.js';

interface Flags extends ConnectionFlags, ContentFlags, FormatFlags {
  many?: boolean;
  count?: number;
  timeout?: number;
}

export function addRequest(program: Command, interrupt: Interrupt): void {
  const command = program
    .command('request')
    .usage('[url] <channel> [data] [options]')
    .summary('ask, and print the reply')
    .description('Send the data, a file or piped input as a request, and print the reply.')
    .option('--many', 'print every reply, until the responder finishes or the time is up')
    .option('-n, --count <n>', 'wait for this many replies', wholeNumber(1))
    .option('-t, --timeout <ms>', 'for the request and all its replies (default: 15000)', wholeNumber(1));
  addCommonOptions(addFormatOptions(addContentOptions(command)), [
    `patchbus request mqtt://localhost math/add '{"a":1,"b":2}'`,
    'patchbus request amqp://localhost cluster/ping --many --timeout 500 --json',
  ]).action((words: string[], flags: Flags) => request(words, flags, interrupt));
}

async function request(words: string[], flags: Flags, interrupt: Interrupt): Promise<void> {
  const [url, rest] = takeUrl(words);
  const channel = takeName('channel', rest, 2);
  checkChannel(channel);
  const { key, timeout, count, many } = flags;
  const { signal } = interrupt;
  const headers = parseHeaders(flags.header);
  const content = await inputOf(rest[1], flags, signal);

  await withBus(url, flags, interrupt, async (bus) => {
    const { data, contentType } = content === undefined ? {} : createEncoder(bus, flags, warn)(content);
    const options = { headers, key, contentType, timeout, signal };
    const replies =
      many || count
        ? bus.requestMany(channel, data, { ...options, count })
        : [await bus.request(channel, data, options)];
    let written = 0;
    for await (const reply of replies) {
      if (!(await printMessage(reply, contentOf(bus, reply), flags, interrupt.deadline))) return;
      written++;
    }
    if (written >= (count ?? 1)) return;
    const got = count ? `Got ${written} of ${counted(count, 'answer')}` : 'Got no answer';
    throw new CommandError(EXIT.timeout, `${got} on ${quote(channel)}. Check the responders, or raise --timeout.`);
  });
}

/** Returns `undefined` for a request without a payload. */
async function inputOf(data: string | undefined, flags: Flags, signal: AbortSignal): Promise<Content | undefined> {
  if (data === undefined && flags.file === undefined && process.stdin.isTTY) return undefined;
  const input = await chooseInput(data, flags);
  return input instanceof Source ? (await readWhole(input, flags, signal)) || undefined : input;
}
