/** `patchbus/outbox`: store and forward. */
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { checkArgument, checkOptions, type Rules, rule } from '../../core/options/check-options.js';
import type { DiskOutbox, DiskOutboxOptions } from './disk-outbox.js';
import { LevelOutbox } from './level-outbox.js';

export type { Outbox, OutboxEntry, OutboxMessage } from '../../core/extension.js';
export type * from './disk-outbox.js';

const RULES: Rules<DiskOutboxOptions> = { maxBytes: rule.integer(1), minFreeBytes: rule.integer(0) };

/**
 * Opens the outbox in `folder`, or makes one. With it a bus connects while the broker is down, and `publish` resolves
 * once the message is on disk. It needs the optional package `classic-level`.
 *
 * @example
 * const bus = await connect('mqtt://localhost', { outbox: await diskOutbox('data/outbox') });
 */
export async function diskOutbox(folder: string | URL, options: DiskOutboxOptions = {}): Promise<DiskOutbox> {
  const path = folder instanceof URL ? fileURLToPath(folder) : folder;
  checkArgument('The folder of diskOutbox()', path, rule.text);
  checkOptions('diskOutbox()', options, RULES);
  return LevelOutbox.open(resolve(path), options);
}
