import type { Command } from 'commander';
import { quote } from '../../core/errors/text.js';
import { takeName, takeUrl, wholeNumber } from '../arguments.js';
import { addCommonOptions, type ConnectionFlags, withBus } from '../connection.js';
import { Monitor } from '../inspector/monitor.js';
import { serveInspector } from '../inspector/server.js';
import type { Interrupt } from '../interrupt.js';
import { info } from '../output/stderr.js';
import { writeOut } from '../output/stdout.js';

interface Flags extends ConnectionFlags {
  port?: number;
  readOnly?: boolean;
}

export function addInspect(program: Command, interrupt: Interrupt): void {
  const command = program
    .command('inspect')
    .usage('[url] [pattern] [options]')
    .summary('watch live traffic in a browser')
    .description(
      'Serve a page on this machine that shows the live traffic on the pattern (default: #), and print its address. ' +
        'It takes no message from a group and answers no request.',
    )
    .option('-p, --port <port>', 'instead of any free one', wholeNumber(0, 65_535))
    .option('--read-only', 'leave out the form that publishes');
  addCommonOptions(command, [
    'patchbus inspect mqtt://localhost',
    "patchbus inspect kafka://localhost:9092 'orders/#' --read-only",
  ]).action((words: string[], flags: Flags) => run(words, flags, interrupt));
}

async function run(words: string[], flags: Flags, interrupt: Interrupt): Promise<void> {
  const [url, rest] = takeUrl(words);
  const pattern = rest.length === 0 ? '#' : takeName('pattern', rest);
  const { port = 0, readOnly = false } = flags;
  await withBus(url, flags, interrupt, async (bus) => {
    const monitor = new Monitor(bus, pattern, readOnly);
    const server = await serveInspector(bus, monitor, port);
    try {
      await monitor.start(interrupt.signal);
      await writeOut(`${server.url}\n`);
      info(`Open that address to watch ${quote(pattern)} at ${bus.status().url}. Ctrl-C ends it.`);
      await interrupt.wait();
    } finally {
      server.close();
    }
  });
}
