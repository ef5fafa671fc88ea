import type { Writable } from 'node:stream';
import { onAbort } from '../../core/async/waiting.js';
import type { Bus, Message } from '../../core/extension.js';
import { messageOf } from '../errors.js';
import { contentOf, headerValuesOf } from '../output/payload.js';
import { CapturedMessage } from './captured-message.js';
import { type ChannelRow, ChannelTree } from './channel-tree.js';
import { Sampler } from './sampler.js';
import { compileSearch, type Search, type Searchable } from './search.js';

const UPDATE_INTERVAL_MS = 250;
const UPDATES_PER_MEASUREMENT = 4;
const PLOT_POINTS = 60;
const HISTORY = 500;
const INITIAL_MESSAGES = 100;
const PREFETCH = 1000;
const PROBLEM_SHOWN_MS = 15_000;

interface Viewer {
  readonly stream: Writable;
  readonly search: Search;
  readonly sampler: Sampler<CapturedMessage>;
}

/** Counts every message on a pattern, and sends each open page statistics and a sample, as server-sent events. */
export class Monitor {
  readonly readOnly: boolean;
  readonly #bus: Bus;
  readonly #pattern: string;
  readonly #viewers = new Set<Viewer>();
  readonly #tree = new ChannelTree(performance.now());
  /** A ring buffer, indexed by serial number. */
  readonly #history: CapturedMessage[] = [];
  readonly #rates: number[] = [];
  #channels: ChannelRow[] = [];
  #total = 0;
  #bytes = 0;
  #byteRate = 0;
  #measured = { at: performance.now(), total: 0, bytes: 0 };
  #updates = 0;
  #problem: { text: string; until: number } | undefined;

  constructor(bus: Bus, pattern: string, readOnly: boolean) {
    this.#bus = bus;
    this.#pattern = pattern;
    this.readOnly = readOnly;
  }

  /** Subscribes outside any group, so that it takes no message away from a consumer. */
  async start(signal: AbortSignal): Promise<void> {
    this.#bus.on('error', ({ message }) => {
      this.#problem = { text: message, until: performance.now() + PROBLEM_SHOWN_MS };
    });
    await this.#bus.subscribe(this.#pattern, (message) => this.#record(message), { prefetch: PREFETCH, signal });
    const timer = setInterval(() => this.#update(), UPDATE_INTERVAL_MS);
    onAbort(signal, () => clearInterval(timer));
  }

  /** Feeds a page until its stream closes. The filter comes before the sampling, so a rare match is not missed. */
  attach(stream: Writable, query: string): void {
    let search: Search = () => false;
    let filterError: string | undefined;
    try {
      search = compileSearch(query);
    } catch (error) {
      filterError = messageOf(error);
    }
    const viewer = { stream, search, sampler: new Sampler<CapturedMessage>() };
    this.#viewers.add(viewer);
    stream.on('close', () => this.#viewers.delete(viewer));
    const messages = this.#history.filter(search).sort((a, b) => a.serial - b.serial);
    const about = { url: this.#bus.status().url, pattern: this.#pattern, readOnly: this.readOnly };
    stream.write(
      event('start', { ...about, filterError, messages: messages.slice(-INITIAL_MESSAGES) }) + this.#statsEvent(),
    );
  }

  #record(message: Message): void {
    const whole: Searchable = { ...contentOf(this.#bus, message), key: message.key, headerList: headerListOf(message) };
    const captured = new CapturedMessage(message, whole, this.#total++);
    this.#bytes += message.body.length;
    this.#tree.count(message.channel);
    this.#history[captured.serial % HISTORY] = captured;
    for (const { search, sampler } of this.#viewers) if (search(whole)) sampler.offer(captured);
  }

  #update(): void {
    const due = ++this.#updates % UPDATES_PER_MEASUREMENT === 0;
    if (due) this.#measure();
    const stats = due && this.#viewers.size > 0 ? this.#statsEvent() : '';
    for (const { stream, sampler } of this.#viewers) {
      // Skip a page that is not keeping up. Its sample then covers a longer time, but does not grow.
      if (stream.writableNeedDrain) continue;
      const { items, skipped } = sampler.take();
      const text = (items.length > 0 ? event('messages', { messages: items, skipped }) : '') + stats;
      if (text) stream.write(text);
    }
  }

  #measure(): void {
    const now = performance.now();
    const seconds = (now - this.#measured.at) / 1000;
    if (this.#rates.push((this.#total - this.#measured.total) / seconds) > PLOT_POINTS) this.#rates.shift();
    this.#byteRate = (this.#bytes - this.#measured.bytes) / seconds;
    this.#measured = { at: now, total: this.#total, bytes: this.#bytes };
    this.#channels = this.#tree.measure(now);
  }

  #statsEvent(): string {
    const { state, subscriptions } = this.#bus.status();
    return event('stats', {
      state: subscriptions.some((one) => one.state === 'connecting') ? 'reconnecting' : state,
      problem: this.#problem && this.#problem.until > performance.now() ? this.#problem.text : undefined,
      total: this.#measured.total,
      rates: this.#rates,
      byteRate: this.#byteRate,
      channels: this.#channels,
      unlisted: this.#tree.unlisted,
    });
  }
}

function headerListOf(message: Message): Searchable['headerList'] {
  const repeated = new Map(Object.entries(headerValuesOf(message) ?? {}));
  return Object.entries(message.headers).flatMap(([name, last]) =>
    (repeated.get(name) ?? [last]).map((value) => [name, value] as const),
  );
}

function event(name: string, data: object): string {
  return `event: ${name}\ndata: ${JSON.stringify(data)}\n\n`;
}
