import { statfs } from 'node:fs/promises';
import { Mutex } from '../../core/async/mutex.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import type { OutboxEntry, OutboxMessage } from '../../core/extension.js';
import { checkArgument, rule } from '../../core/options/check-options.js';
import { bytesLostOnOpening, type Database, openDatabase, storageError } from './database.js';
import type { DiskOutbox, DiskOutboxOptions, DiskOutboxStatus, SetAsideEntry } from './disk-outbox.js';
import { decodeRecord, encodeRecord, PREFIX, parseKey, positionOf, rangeOf, type Section } from './record.js';

/** The approximate limit on the bytes of one read, however many entries were requested. */
const READ_BYTES = 4 * 1024 * 1024;
const SET_ASIDE_PAGE = 100;

type Page = (SetAsideEntry & { damaged: boolean })[];

export class LevelOutbox implements DiskOutbox {
  readonly #folder: string;
  readonly #maxBytes: number;
  readonly #minFreeBytes: number;
  readonly #mutex = new Mutex();
  readonly #watchers = new Set<() => void>();
  #database: Database | undefined;
  #counts = { queued: 0, setAside: 0, bytes: 0 };
  #nextSequence = 0;
  /** Those that no `read` has told of yet. */
  #lostBytes = 0;
  #closed = false;

  static async open(folder: string, options: DiskOutboxOptions): Promise<LevelOutbox> {
    const outbox = new LevelOutbox(folder, options);
    await outbox.#use('open', async () => {});
    return outbox;
  }

  private constructor(folder: string, { maxBytes = 2 ** 30, minFreeBytes = 64 * 2 ** 20 }: DiskOutboxOptions) {
    this.#folder = folder;
    this.#maxBytes = maxBytes;
    this.#minFreeBytes = minFreeBytes;
  }

  append(messages: readonly OutboxMessage[]): Promise<void> {
    return this.#use('write to', async (database) => {
      const records = messages.map((message) => encodeRecord(message));
      const bytes = records.reduce((sum, record) => sum + record.length, 0);
      await this.#checkSpace(bytes);
      const puts = records.map((value) => this.#queuing(value));
      await database.batch(puts, { sync: true });
      this.#counts.queued += records.length;
      this.#counts.bytes += bytes;
    });
  }

  async read(limit: number, after = ''): Promise<OutboxEntry[]> {
    if (this.#lostBytes > 0) {
      const text = `The outbox in ${quote(this.#folder)} had ${this.#lostBytes} damaged bytes among its latest writes.`;
      this.#lostBytes = 0;
      throw new MessagingError('DECODE', `${text} Messages may be lost or sent twice; check its disk.`);
    }
    const page = await this.#page('queued', limit, after);
    const damaged = page.filter((entry) => entry.damaged);
    if (damaged.length === 0) return page.map(({ position, message }) => ({ position, message }));
    // Set damaged records aside, or they would block the queue for ever. Then throw, so that the bus reports them.
    for (const { position, reason } of damaged) await this.setAside(position, reason);
    const text = `The outbox in ${quote(this.#folder)} has set aside damaged records: ${damaged.length}.`;
    throw new MessagingError('DECODE', `${text} refused() lists them; check its disk.`);
  }

  remove(positions: readonly string[]): Promise<void> {
    return this.#delete('queued', positions);
  }

  setAside(position: string, reason: string): Promise<void> {
    return this.#use('write to', async (database) => {
      const record = await database.get(PREFIX.queued + position);
      if (!record) return;
      const value = encodeRecord(decodeRecord(record).message, reason);
      await database.batch([
        { type: 'del', key: PREFIX.queued + position },
        { type: 'put', key: PREFIX.setAside + position, value },
      ]);
      this.#counts.queued--;
      this.#counts.setAside++;
    });
  }

  async *refused(): AsyncGenerator<SetAsideEntry> {
    for (let after: string | undefined = ''; after !== undefined; ) {
      const page: SetAsideEntry[] = await this.#page('setAside', SET_ASIDE_PAGE, after);
      for (const { position, message, reason } of page) yield { position, message, reason };
      after = page.at(-1)?.position;
    }
  }

  discard(position: string): Promise<void> {
    return this.#delete('setAside', [position]);
  }

  async requeue(position?: string): Promise<number> {
    if (position === undefined) return this.#requeueAll();
    checkArgument('The position given to requeue()', position, rule.text);
    return this.#use('write to', async (database) => {
      const record = await database.get(PREFIX.setAside + position);
      if (!record) return 0;
      const { message } = decodeRecord(record);
      if (isSendable(message)) return this.#moveToQueue(database, [{ position, message }]);
      const text = `The record at ${quote(position)} in the outbox in ${quote(this.#folder)} is damaged.`;
      throw new MessagingError('DECODE', `${text} Publish its content anew, and discard it.`);
    });
  }

  watch(listener: () => void): () => void {
    this.#watchers.add(listener);
    return () => void this.#watchers.delete(listener);
  }

  status(): DiskOutboxStatus {
    return { ...this.#counts };
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#mutex.run(() => this.#database?.close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #page(section: Section, limit: number, after: string): Promise<Page> {
    return this.#use('read', (database) => readPage(database, section, limit, after));
  }

  /** A page at a time, so that memory is bounded and publishes go on meanwhile. */
  async #requeueAll(): Promise<number> {
    // A message that is set aside again meanwhile has a later sequence number, and must not be taken a second time.
    const end = this.#nextSequence;
    let count = 0;
    for (let after: string | undefined = ''; after !== undefined; ) {
      const from: string = after;
      after = await this.#use('write to', async (database) => {
        const page = await readPage(database, 'setAside', SET_ASIDE_PAGE, from);
        const older = page.filter(({ position }) => parseKey(PREFIX.setAside + position).sequence < end);
        const sendable = older.filter(({ message }) => isSendable(message));
        count += await this.#moveToQueue(database, sendable);
        return older.at(-1)?.position;
      });
    }
    return count;
  }

  /** In one batch, so that after a crash each is either queued or set aside. A running bus reads only new positions. */
  async #moveToQueue(database: Database, entries: readonly OutboxEntry[]): Promise<number> {
    if (entries.length === 0) return 0;
    let growth = 0;
    const operations = entries.flatMap(({ position, message }) => {
      const key = PREFIX.setAside + position;
      const value = encodeRecord(message);
      growth += value.length - parseKey(key).size;
      return [{ type: 'del', key } as const, this.#queuing(value)];
    });
    await database.batch(operations, { sync: true });
    this.#counts.queued += entries.length;
    this.#counts.setAside -= entries.length;
    this.#counts.bytes += growth;
    for (const listener of this.#watchers) listener();
    return entries.length;
  }

  #queuing(value: Buffer): { type: 'put'; key: string; value: Buffer } {
    return { type: 'put', key: PREFIX.queued + positionOf(this.#nextSequence++, value.length), value };
  }

  #delete(section: Section, positions: readonly string[]): Promise<void> {
    return this.#use('write to', async (database) => {
      const keys = [...new Set(positions)].map((position) => PREFIX[section] + position);
      const present = await database.hasMany(keys);
      const existing = keys.filter((_, index) => present[index]);
      await database.batch(existing.map((key) => ({ type: 'del', key })));
      this.#counts[section] -= existing.length;
      for (const key of existing) this.#counts.bytes -= parseKey(key).size;
    });
  }

  async #checkSpace(bytes: number): Promise<void> {
    const name = quote(this.#folder);
    if (this.#counts.bytes + bytes > this.#maxBytes) {
      const text = `The outbox in ${name} holds ${this.#counts.bytes} of ${this.#maxBytes} bytes.`;
      throw new MessagingError('OVERFLOW', `${text} Wait for the broker, or raise "maxBytes".`);
    }
    // LevelDB needs free space even to open and to delete, so it could never recover from filling the disk.
    const { bavail, bsize } = await statfs(this.#folder);
    if (bavail * bsize - bytes < this.#minFreeBytes) {
      const text = `The disk of the outbox in ${name} has only ${bavail * bsize} bytes left.`;
      throw new MessagingError('OVERFLOW', `${text} Free some space, or lower "minFreeBytes".`);
    }
  }

  /** Runs one operation at a time, reopening the database first if the previous operation failed. */
  #use<T>(action: string, operation: (database: Database) => Promise<T>): Promise<T> {
    if (this.#closed)
      return Promise.reject(new MessagingError('CLOSED', `The outbox in ${quote(this.#folder)} is closed.`));
    return this.#mutex.run(async () => {
      try {
        return await operation(this.#database ?? (await this.#load()));
      } catch (cause) {
        if (cause instanceof MessagingError) throw cause;
        // A failed write may leave half a record in LevelDB's log, and recovery would drop everything written after it.
        // Reopening starts a new log.
        await this.#database?.close().catch(() => {});
        this.#database = undefined;
        throw storageError(this.#folder, action, cause);
      }
    });
  }

  async #load(): Promise<Database> {
    const database = await openDatabase(this.#folder);
    this.#database = database;
    this.#lostBytes += await bytesLostOnOpening(this.#folder);
    const counts = { queued: 0, setAside: 0, bytes: 0 };
    for (const section of ['queued', 'setAside'] as const) {
      for await (const key of database.keys(rangeOf(section))) {
        const { sequence, size } = parseKey(key);
        counts[section]++;
        counts.bytes += size;
        this.#nextSequence = Math.max(this.#nextSequence, sequence + 1);
      }
    }
    this.#counts = counts;
    return database;
  }
}

async function readPage(database: Database, section: Section, limit: number, after: string): Promise<Page> {
  const iterator = database.iterator({ ...rangeOf(section, after), highWaterMarkBytes: READ_BYTES });
  const entries = await iterator.nextv(limit).finally(() => iterator.close());
  return entries.map(([key, record]) => {
    const { message, reason = '', damaged } = decodeRecord(record);
    return { position: key.slice(PREFIX[section].length), message, reason, damaged };
  });
}

/** A damaged record is set aside as a message with an empty channel. */
function isSendable({ channel }: OutboxMessage): boolean {
  return channel !== '';
}
