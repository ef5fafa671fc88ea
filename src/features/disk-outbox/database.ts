import { mkdir, readdir, readFile, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import type { ClassicLevel } from 'classic-level';
import { MessagingError, missingPackage } from '../../core/errors/messaging-error.js';
import { quote, reasonOf } from '../../core/errors/text.js';
import { FORMAT_KEY, FORMAT_VERSION } from './record.js';

export type Database = ClassicLevel<string, Buffer>;

/** What a folder may hold before LevelDB has finished creating a database in it. */
const UNFINISHED = /^(LOCK|LOG(\.old)?|MANIFEST-\d+|\d+\.dbtmp|lost\+found|\..*)$/;

/**
 * The real paths of the folders that this process has open. LevelDB must never be asked to open one again: it would
 * accept another path to the same folder, and when it rejects the same path it drops its lock against other processes.
 */
const openFolders = new Set<string>();

/** Opens the LevelDB in `folder`, or makes one, and checks that it is an outbox in a format that we know. */
export async function openDatabase(folder: string): Promise<Database> {
  const { ClassicLevel } = await import('classic-level').catch(missingPackage('The disk outbox', 'classic-level'));
  let database: Database | undefined;
  let release = (): void => {};
  try {
    // Other users of the machine must not be able to read the messages.
    await mkdir(folder, { recursive: true, mode: 0o700 });
    const path = await realpath(folder);
    if (openFolders.has(path)) throw inUse(folder);
    openFolders.add(path);
    release = () => void openFolders.delete(path);
    const names = await readdir(folder);
    // Refuse a folder with other files in it: LevelDB deletes files whose names look like its own.
    if (!names.includes('CURRENT') && !names.every((name) => UNFINISHED.test(name))) throw notAnOutbox(folder);
    database = new ClassicLevel<string, Buffer>(folder, { valueEncoding: 'buffer' });
    await database.open();
    await checkFormat(database, folder);
    database.once('closed', release);
    return database;
  } catch (thrown) {
    await database?.close().catch(() => {});
    release();
    if (thrown instanceof MessagingError) throw thrown;
    const cause = ((thrown as Error).cause ?? thrown) as NodeJS.ErrnoException;
    throw cause.code === 'LEVEL_LOCKED' ? inUse(folder, { cause }) : storageError(folder, 'open', cause);
  }
}

/** How many damaged bytes LevelDB passed over when it last opened the folder. It says so only in its log. */
export async function bytesLostOnOpening(folder: string): Promise<number> {
  // The log is no part of the data, and the outbox works without it.
  const log = await readFile(join(folder, 'LOG'), 'utf8').catch(() => '');
  return [...log.matchAll(/dropping (\d+) bytes; Corruption/g)].reduce((sum, [, bytes]) => sum + Number(bytes), 0);
}

function inUse(folder: string, options?: { cause: unknown }): MessagingError {
  const text = `The outbox in ${quote(folder)} is in use, by another process or another bus. Give each its own folder.`;
  return new MessagingError('REJECTED', text, options);
}

export function storageError(folder: string, action: string, cause: unknown): MessagingError {
  const reason = reasonOf(cause);
  const text = `Cannot ${action} the outbox in ${quote(folder)}: ${reason}.`;
  return /no space left|quota exceeded|file too large/i.test(reason)
    ? new MessagingError('OVERFLOW', `${text} Free some space on its disk.`, { cause })
    : new MessagingError('REJECTED', text, { cause });
}

async function checkFormat(database: Database, folder: string): Promise<void> {
  const version = (await database.get(FORMAT_KEY))?.toString();
  if (version === FORMAT_VERSION) return;
  if (version !== undefined) {
    const text = `The outbox in ${quote(folder)} has format ${quote(version)}, and this release reads ${FORMAT_VERSION}.`;
    throw new MessagingError('UNSUPPORTED', `${text} Upgrade patchbus.`);
  }
  if ((await database.keys({ limit: 1 }).all()).length > 0) throw notAnOutbox(folder);
  await database.put(FORMAT_KEY, Buffer.from(FORMAT_VERSION), { sync: true });
}

function notAnOutbox(folder: string): MessagingError {
  const text = `${quote(folder)} holds something else. Give the outbox a folder of its own.`;
  return new MessagingError('INVALID_OPTION', text);
}
