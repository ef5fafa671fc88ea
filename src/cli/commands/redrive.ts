import type { Command } from 'commander';
import { quote } from '../../core/errors/text.js';
import { redrive } from '../../features/jobs/index.js';
import { takeName, takeUrl, wholeNumber } from '../arguments.js';
import { addCommonOptions, type ConnectionFlags, withBus } from '../connection.js';
import { usageError } from '../errors.js';
import type { Interrupt } from '../interrupt.js';
import { counted, info } from '../output/stderr.js';
import { writeOut } from '../output/stdout.js';

interface Flags extends ConnectionFlags {
  deadLetter?: string;
  idle?: number;
}

export function addRedrive(program: Command, interrupt: Interrupt): void {
  const command = program
    .command('redrive')
    .usage('[url] <group> [options]')
    .summary("hand a group's dead letters back to it")
    .description(
      "Hand a group's dead letters back to that group alone, and print their number. " +
        'They wait for members that have called acceptRedrives(). On MQTT, stop a worker and give its --client-id.',
    )
    .option('--dead-letter <channel>', "the members' own deadLetter (default: dead-letter/<group>)")
    .option('--idle <ms>', 'end when no dead letter has come for this long (default: 2000)', wholeNumber(1));
  addCommonOptions(command, ['patchbus redrive amqp://localhost mailers']).action((words: string[], flags: Flags) =>
    run(words, flags, interrupt),
  );
}

async function run(words: string[], flags: Flags, interrupt: Interrupt): Promise<void> {
  const [url, rest] = takeUrl(words);
  const group = takeName('group', rest);
  const { deadLetter, idle } = flags;
  await withBus(url, flags, interrupt, async (bus) => {
    if (!bus.status().capabilities.durableGroups) {
      throw usageError('This connection keeps no dead letters. On MQTT, stop a worker and give its --client-id.');
    }
    const count = await redrive(bus, group, { deadLetter, idle, signal: interrupt.signal });
    await writeOut(`${count}\n`);
    info(`Handed ${counted(count, 'dead letter')} back to ${quote(group)}.`);
  });
}
