import { type Command, Option } from 'commander';
import { onAbort } from '../../core/async/waiting.js';
import { checkBrokerPattern } from '../../core/channels/names.js';
import { quote } from '../../core/errors/text.js';
import type { Bus, Message } from '../../core/extension.js';
import { compileFilter, type Filter } from '../../core/filters/filter.js';
import { takeName, takeUrl, wholeNumber } from '../arguments.js';
import { addCommonOptions, type ConnectionFlags, withBus } from '../connection.js';
import { CommandError, EXIT, usageError } from '../errors.js';
import type { Interrupt } from '../interrupt.js';
import { addFormatOptions, type FormatFlags, printMessage } from '../output/format.js';
import { type Content, contentOf, fieldsOf } from '../output/payload.js';
import { counted, info, warnLimited } from '../output/stderr.js';

interface Flags extends ConnectionFlags, FormatFlags {
  group?: string;
  filter?: string;
  dropUnmatched?: boolean;
  count?: number;
  from?: 'latest' | 'earliest';
  timeout?: number;
}

export function fromOption(): Option {
  return new Option('--from <start>', 'where to start, if the broker has a log').choices(['latest', 'earliest']);
}

export function addSub(program: Command, interrupt: Interrupt): void {
  const command = program
    .command('sub')
    .usage('[url] <pattern> [options]')
    .summary('print the messages that match a pattern')
    .description('Print each message that matches. In a pattern, + is one level, * one or more, and # none or more.')
    .option('-g, --group <name>', "share the messages with the group's other members")
    .option('--filter <filter>', "print only what matches an OSGi filter, such as '(amount>=100)'")
    .option('--drop-unmatched', 'let --filter remove from the group what it does not print')
    .option('-n, --count <n>', 'end after this many messages', wholeNumber(1))
    .option('-t, --timeout <ms>', 'end after this long; a failure if --count is not reached', wholeNumber(1))
    .addOption(fromOption());
  addCommonOptions(addFormatOptions(command), [
    "patchbus sub mqtt://localhost 'sensors/#' --verbose",
    "patchbus sub kafka://localhost:9092 'orders/*' --from earliest --filter '(amount>=100)' --json",
    'patchbus sub amqp://localhost jobs/mail --group mailers --count 1',
  ]).action((words: string[], flags: Flags) => sub(words, flags, interrupt));
}

async function sub(words: string[], flags: Flags, interrupt: Interrupt): Promise<void> {
  const [url, rest] = takeUrl(words);
  const pattern = takeName('pattern', rest);
  checkBrokerPattern(pattern);
  const filter = flags.filter === undefined ? undefined : compileFilter(flags.filter);
  if (filter && flags.group !== undefined && !flags.dropUnmatched) {
    const text = 'In a group, what --filter leaves out is gone for every member.';
    throw usageError(`${text} Add --drop-unmatched if you want that, or leave out --group.`);
  }
  await withBus(url, flags, interrupt, (bus) => print(bus, pattern, filter, flags, interrupt));
}

function passes(filter: Filter, content: Content, { group }: Flags): boolean {
  const { fields, error } = fieldsOf(content);
  if (filter(fields, content.channel)) return true;
  // A malformed body has no fields to match. But one that stays compressed may have, and a group's message is lost.
  if (content.error || (error && group !== undefined)) {
    const text = `--filter left out a message on ${quote(content.channel)} that cannot be read: ${error}.`;
    warnLimited('unreadable', `${text} To see such messages, leave out --filter.`);
  }
  return false;
}

async function print(bus: Bus, pattern: string, filter: Filter | undefined, flags: Flags, interrupt: Interrupt) {
  const { group, count, from, timeout } = flags;
  const { url, capabilities } = bus.status();
  const oneAtATime = group !== undefined && count !== undefined;
  if (oneAtATime && capabilities.groups && !capabilities.durableGroups) {
    const text = 'This connection cannot leave messages in a group, so those past --count would be lost.';
    throw usageError(`${text} On MQTT, add --client-id.`);
  }

  const stop = new AbortController();
  let written = 0;
  /** Set once nothing more may be written. It has an `error` if the command failed. */
  let outcome: { error?: unknown } | undefined;
  const finish = (error?: unknown): void => {
    outcome ??= { error };
    stop.abort(error);
  };
  const handle = async (message: Message): Promise<void> => {
    if (outcome) return;
    const content = contentOf(bus, message);
    if (filter && !passes(filter, content, flags)) return message.ack();
    try {
      if (!(await printMessage(message, content, flags, interrupt.deadline))) return finish();
    } catch (error) {
      return finish(error);
    }
    // Stop before the last acknowledgement, or the broker would send one more message.
    if (++written === count) finish();
    message.ack();
  };

  onAbort(interrupt.signal, () => stop.abort(interrupt.signal.reason));
  const prefetch = oneAtATime ? 1 : undefined;
  const subscription = await bus.subscribe(pattern, handle, {
    group,
    from,
    prefetch,
    ack: 'manual',
    signal: stop.signal,
  });
  info(`Subscribed to ${quote(pattern)} at ${url}.`);
  const timer = timeout && setTimeout(() => stop.abort(), timeout);
  await subscription.closed;
  clearTimeout(timer);

  if (outcome?.error) throw outcome.error;
  if (outcome || count === undefined) return;
  interrupt.signal.throwIfAborted();
  throw new CommandError(EXIT.timeout, `Got ${written} of ${counted(count, 'message')} within ${timeout} ms.`);
}
