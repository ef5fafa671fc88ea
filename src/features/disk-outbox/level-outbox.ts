import { statfs } from 'node:fs/promises';
import type { OutboxEntry, OutboxMessage } from '../../core/bus/outbox/store.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import { type Database, openDatabase, storageError } from './database.js';
import type { DiskOutbox, DiskOutboxOptions, DiskOutboxStatus, SetAsideEntry } from './disk-outbox.js';
import { decodeRecord, encodeRecord, parsePosition, positionOf, QUEUED, rangeOf, SET_ASIDE } from './record.js';

/** One read returns about this much at most, however many entries were asked for. */
const READ_BYTES = 4 * 1024 * 1024;
const SET_ASIDE_PAGE = 100;

export class LevelOutbox implements DiskOutbox {
  readonly #folder: string;
  readonly #maxBytes: number;
  readonly #minFreeBytes: number;
  #database: Database | undefined;
  #counts = { queued: 0, setAside: 0, bytes: 0 };
  #nextSequence = 0;
  #turn: Promise<unknown> = Promise.resolve();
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
      const puts = records.map((value) => {
        return { type: 'put', key: QUEUED + positionOf(this.#nextSequence++, value.length), value } as const;
      });
      await database.batch(puts, { sync: true });
      this.#counts.queued += records.length;
      this.#counts.bytes += bytes;
    });
  }

  async read(limit: number, after = ''): Promise<OutboxEntry[]> {
    const page = await this.#page(QUEUED, limit, after);
    const damaged = page.filter((entry) => entry.damaged);
    if (damaged.length === 0) return page.map(({ position, message }) => ({ position, message }));
    // Left in the queue, they would hold up all behind them for good. The throw gets them reported.
    for (const { position, reason } of damaged) await this.setAside(position, reason);
    const text = `The outbox in ${quote(this.#folder)} has set aside damaged records: ${damaged.length}.`;
    throw new MessagingError('DECODE', `${text} refused() lists them; check its disk.`);
  }

  remove(positions: readonly string[]): Promise<void> {
    return this.#use('write to', (database) => this.#delete(database, 'queued', QUEUED, positions));
  }

  setAside(position: string, reason: string): Promise<void> {
    return this.#use('write to', async (database) => {
      const record = await database.get(QUEUED + position);
      if (!record) return;
      const value = encodeRecord(decodeRecord(record).message, reason);
      await database.batch([
        { type: 'del', key: QUEUED + position },
        { type: 'put', key: SET_ASIDE + position, value },
      ]);
      this.#counts.queued--;
      this.#counts.setAside++;
    });
  }

  async *refused(): AsyncGenerator<SetAsideEntry> {
    for (let after: string | undefined = ''; after !== undefined; ) {
      const page: SetAsideEntry[] = await this.#page(SET_ASIDE, SET_ASIDE_PAGE, after);
      for (const { position, message, reason } of page) yield { position, message, reason };
      after = page.at(-1)?.position;
    }
  }

  discard(position: string): Promise<void> {
    return this.#use('write to', (database) => this.#delete(database, 'setAside', SET_ASIDE, [position]));
  }

  status(): DiskOutboxStatus {
    return { ...this.#counts };
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#turn;
    await this.#database?.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #page(prefix: string, limit: number, after: string): Promise<(SetAsideEntry & { damaged: boolean })[]> {
    return this.#use('read', async (database) => {
      const iterator = database.iterator({ ...rangeOf(prefix), gt: prefix + after, highWaterMarkBytes: READ_BYTES });
      const entries = await iterator.nextv(limit).finally(() => iterator.close());
      return entries.map(([key, record]) => {
        const { message, reason = '', damaged } = decodeRecord(record);
        return { position: key.slice(prefix.length), message, reason, damaged };
      });
    });
  }

  async #delete(
    database: Database,
    count: 'queued' | 'setAside',
    prefix: string,
    positions: readonly string[],
  ): Promise<void> {
    const keys = [...new Set(positions)].map((position) => prefix + position);
    const present = await database.hasMany(keys);
    const doomed = keys.filter((_, index) => present[index]);
    await database.batch(doomed.map((key) => ({ type: 'del', key })));
    this.#counts[count] -= doomed.length;
    for (const key of doomed) this.#counts.bytes -= parsePosition(key.slice(prefix.length)).size;
  }

  async #checkSpace(bytes: number): Promise<void> {
    const name = quote(this.#folder);
    if (this.#counts.bytes + bytes > this.#maxBytes) {
      const text = `The outbox in ${name} holds ${this.#counts.bytes} of ${this.#maxBytes} bytes.`;
      throw new MessagingError('OVERFLOW', `${text} Wait for the broker, or raise "maxBytes".`);
    }
    // LevelDB needs space even to open and to delete, so a disk that it had filled could never be emptied.
    const { bavail, bsize } = await statfs(this.#folder);
    if (bavail * bsize - bytes < this.#minFreeBytes) {
      const text = `The disk of the outbox in ${name} has only ${bavail * bsize} bytes left.`;
      throw new MessagingError('OVERFLOW', `${text} Free some space, or lower "minFreeBytes".`);
    }
  }

  /** Runs one operation at a time, on a database that is sound. */
  #use<T>(action: string, operation: (database: Database) => Promise<T>): Promise<T> {
    if (this.#closed)
      return Promise.reject(new MessagingError('CLOSED', `The outbox in ${quote(this.#folder)} is closed.`));
    const result = this.#turn.then(async () => {
      try {
        return await operation(this.#database ?? (await this.#load()));
      } catch (cause) {
        if (cause instanceof MessagingError) throw cause;
        // A failed write may leave half a record in LevelDB's log, and recovery would drop what is written behind
        // it. Opening again starts a new log.
        await this.#database?.close().catch(() => {});
        this.#database = undefined;
        throw storageError(this.#folder, action, cause);
      }
    });
    this.#turn = result.catch(() => {});
    return result;
  }

  async #load(): Promise<Database> {
    const database = await openDatabase(this.#folder);
    this.#database = database;
    const counts = { queued: 0, setAside: 0, bytes: 0 };
    for (const [count, prefix] of [
      ['queued', QUEUED],
      ['setAside', SET_ASIDE],
    ] as const) {
      for await (const key of database.keys(rangeOf(prefix))) {
        const { sequence, size } = parsePosition(key.slice(prefix.length));
        counts[count]++;
        counts.bytes += size;
        this.#nextSequence = Math.max(this.#nextSequence, sequence + 1);
      }
    }
    this.#counts = counts;
    return database;
  }
}
