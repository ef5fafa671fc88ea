import { type Channel, type ChannelModel, type ConfirmChannel, connect, type SocketOptions } from 'amqplib';
import {
  type BrokerUrl,
  type ConnectContext,
  type Credentials,
  MessagingError,
  onAbort,
  reasonOf,
  settlesWithin,
} from '../../src/core/adapter/index.js';
import { WriteBuffer } from '../shared/write-buffer.js';
import {
  frameMax,
  keepCorrelationBytes,
  readDeliveriesQuickly,
  reuseChannelNumbersLate,
  streamOf,
  writeWithoutWaiting,
} from './client-internals.js';
import { connectFailure, refusal } from './failures.js';
import type { Settings } from './options.js';

/** How long the broker may take to answer when we close something. */
export const GOODBYE_TIMEOUT = 2000;

/** Where one attempt to connect goes. */
export interface Destination {
  readonly address: BrokerUrl['hosts'][number];
  readonly credentials: Credentials | undefined;
  /** How long it may be silent while connecting. */
  readonly timeout: number | undefined;
}

const ignore = (): void => {};

/** Closes a channel that may have closed already. It never rejects. */
export function closeChannel(channel: Channel): Promise<void> {
  return channel.close().catch(ignore);
}

/** One network connection to the broker. It is never reopened, so a late acknowledgement cannot reach another. */
export class Socket {
  /** Why it ended, unless we closed it. */
  cause: unknown;
  /** Messages go this way, ahead of whatever amqplib has yet to write. */
  readonly outflow: WriteBuffer;
  readonly #model: ChannelModel;
  readonly #url: string;
  /** Aborting destroys the socket, which amqplib only ever half-closes. */
  readonly #plug: AbortController;
  #live = true;
  #blocked = false;

  /** @param purpose Shows in the broker's list of connections. */
  static async open(settings: Settings, context: ConnectContext, to: Destination, purpose: string): Promise<Socket> {
    const { url, keepAlive } = settings;
    const { channelMax, frameMax, locale, maxFrameSize, ...native } = settings.native;
    const plug = new AbortController();
    const forget = onAbort(context.signal, () => plug.abort());
    const login = {
      protocol: url.scheme,
      hostname: to.address.host,
      port: to.address.port,
      vhost: url.path.slice(1),
      username: to.credentials?.username ?? url.username,
      password: to.credentials?.password ?? url.password,
      heartbeat: Math.ceil(keepAlive / 1000),
    };
    const options = {
      noDelay: true,
      highWaterMark: 256 * 1024,
      ...native,
      ...context.tls,
      credentials: to.credentials ? undefined : native.credentials,
      clientProperties: { connection_name: `${context.clientId} (${purpose})`, ...native.clientProperties },
      timeout: to.timeout,
      signal: plug.signal,
      // The core reconnects.
      recovery: undefined,
    } as SocketOptions;
    try {
      const model = await connect({ ...login, channelMax, frameMax, locale, maxFrameSize }, options);
      return new Socket(model, url.safe, context, plug);
    } catch (cause) {
      plug.abort();
      throw connectFailure(url.safe, cause);
    } finally {
      forget();
    }
  }

  private constructor(model: ChannelModel, url: string, context: ConnectContext, plug: AbortController) {
    this.outflow = new WriteBuffer(streamOf(model));
    this.#model = model;
    this.#url = url;
    this.#plug = plug;
    writeWithoutWaiting(model);
    reuseChannelNumbersLate(model);
    keepCorrelationBytes(model);
    readDeliveriesQuickly(model);
    const end = (cause: unknown = new Error('the broker closed the connection')): void => {
      if (!this.#live) return;
      this.#live = false;
      this.cause = cause;
      context.lost(cause);
    };
    model.on('error', end).on('close', end).on('handler-error', end);
    model.on('blocked', (reason) => {
      this.#blocked = true;
      const text = `${url} has stopped taking messages: ${reasonOf(reason)}. Publishes wait until its alarm clears.`;
      context.report(new MessagingError('OVERFLOW', text));
    });
    model.on('unblocked', () => {
      this.#blocked = false;
    });
  }

  get live(): boolean {
    return this.#live;
  }

  get frameMax(): number {
    return frameMax(this.#model);
  }

  channel(): Promise<Channel> {
    return this.#guard(this.#model.createChannel());
  }

  confirmChannel(): Promise<ConfirmChannel> {
    return this.#guard(this.#model.createConfirmChannel());
  }

  /** Runs `work` on a channel of its own, since the broker closes the channel on which it refuses something. */
  async borrow<T>(work: (channel: Channel) => Promise<T>): Promise<T> {
    const channel = await this.channel();
    return work(channel).finally(() => void closeChannel(channel));
  }

  /** Classifies the failure of an operation on one of its channels. */
  failure(what: string, cause: unknown): MessagingError {
    return this.#live ? refusal(what, cause) : connectFailure(this.#url, cause);
  }

  /** @param last A channel to close first, which the broker confirms only when it has dealt with that channel's messages. */
  async close(last?: Channel): Promise<void> {
    // A blocked connection is not read, so no goodbye would be answered.
    const polite = this.#live && !this.#blocked;
    this.#live = false;
    if (polite) {
      this.outflow.flush();
      const flushed = last ? closeChannel(last) : Promise.resolve();
      await settlesWithin(
        flushed.then(() => this.#model.close()),
        GOODBYE_TIMEOUT,
      );
    }
    this.#plug.abort();
  }

  async #guard<C extends Channel>(opening: Promise<C>): Promise<C> {
    try {
      // The call that caused an error rejects too. Without a listener, the event would end the connection.
      return (await opening).on('error', ignore);
    } catch (cause) {
      if (!reasonOf(cause).startsWith('No channels left')) throw cause;
      const text = `The connection to ${this.#url} has no channel left: a subscription takes one, a responder two.`;
      throw new MessagingError('OVERFLOW', `${text} Use wildcards, or raise the broker's channel_max.`, { cause });
    }
  }
}
