import type { Command } from 'commander';
import { checkChannel } from '../../core/channels/names.js';
import { parseHeaders, takeName, takeUrl, wholeNumber } from '../arguments.js';
import { addCommonOptions, type ConnectionFlags, withBus } from '../connection.js';
import { inputError, usageError } from '../errors.js';
import { addContentOptions, type ContentFlags, chooseInput, readLines, readWhole } from '../input/content.js';
import { createEncoder } from '../input/encoder.js';
import { LinePublisher, type Publish } from '../input/line-publisher.js';
import { Source } from '../input/source.js';
import type { Interrupt } from '../interrupt.js';
import { counted, info, showProgress, warn } from '../output/stderr.js';

interface Flags extends ConnectionFlags, ContentFlags {
  lines?: boolean;
  startLine?: number;
  retain?: boolean;
  ttl?: number;
  timeout?: number;
}

export function addPub(program: Command, interrupt: Interrupt): void {
  const command = program
    .command('pub')
    .usage('[url] <channel> [data] [options]')
    .summary('publish a message, or one for each line')
    .description('Publish the data, a file or standard input, and wait until the broker has confirmed it.')
    .option('-l, --lines', 'send a message for each line')
    .option(
      '--start-line <n>',
      'with --lines, skip the lines before this one',
      wholeNumber(1, Number.MAX_SAFE_INTEGER),
    );
  addContentOptions(command)
    .option('--retain', 'keep it for later subscribers')
    .option('--ttl <ms>', 'let the broker drop it if undelivered after this long', wholeNumber(1))
    .option('-t, --timeout <ms>', 'wait this long for each confirmation (default: 30000)', wholeNumber(1));
  addCommonOptions(command, [
    `patchbus pub mqtt://localhost orders/created '{"id":7}' -H tenant=acme`,
    'patchbus pub kafka://localhost:9092 orders/created --lines --file orders.jsonl',
    'patchbus pub amqp://localhost images/new --raw --content-type image/png < logo.png',
  ]).action((words: string[], flags: Flags) => pub(words, flags, interrupt));
}

async function pub(words: string[], flags: Flags, interrupt: Interrupt): Promise<void> {
  const [url, rest] = takeUrl(words);
  const channel = takeName('channel', rest, 2);
  checkChannel(channel);
  if (flags.lines && rest[1] !== undefined) {
    throw usageError('--lines reads --file or standard input, and takes no data argument.');
  }
  if (flags.startLine && !flags.lines) throw usageError('--start-line needs --lines.');
  const { key, retain, ttl, timeout } = flags;
  const options = { headers: parseHeaders(flags.header), key, retain, ttl, timeout, signal: interrupt.deadline };
  const input = await chooseInput(rest[1], flags);

  await withBus(url, flags, interrupt, async (bus) => {
    const encode = createEncoder(bus, flags, warn);
    const publish: Publish = (content) => {
      const { data, contentType } = encode(content);
      return bus.publish(channel, data, { ...options, contentType });
    };
    if (!(input instanceof Source)) return publish(input);
    if (isTerminal(flags)) info(`Type ${flags.lines ? 'a message on each line' : 'the message'}, and end with Ctrl-D.`);
    if (flags.lines) return publishLines(input, publish, flags, interrupt);
    const content = await readWhole(input, flags, interrupt.signal);
    // Empty input usually means that the program before the pipe failed, and with --retain it would clear the channel.
    if (content === '') {
      throw inputError(`There is no text in ${input.name}. For an empty message, give '' as the data.`);
    }
    await publish(content);
  });
}

async function publishLines(source: Source, publish: Publish, flags: Flags, interrupt: Interrupt): Promise<void> {
  const publisher = new LinePublisher(publish, interrupt.signal);
  const started = performance.now();
  const describe = (): string => {
    const rate = Math.round((1000 * publisher.confirmed) / (performance.now() - started));
    const share = source.size ? `, ${Math.min(100, Math.floor((100 * source.bytesRead) / source.size))}% read` : '';
    return `${counted(publisher.confirmed, 'message')} so far, ${rate.toLocaleString('en-US')}/s${share}`;
  };
  const endProgress = isTerminal(flags) ? undefined : showProgress(describe);
  await publisher.run((signal) => readLines(source, flags, signal), flags.startLine ?? 1).finally(endProgress);
  info(`Published ${counted(publisher.confirmed, 'message')}.`);
}

function isTerminal({ file = '-' }: Flags): boolean {
  return file === '-' && process.stdin.isTTY;
}
