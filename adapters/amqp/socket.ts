import type { ConnectionOptions } from 'node:tls';
import {
  type Channel,
  type ChannelModel,
  type ConfirmChannel,
  connect,
  credentials,
  type SocketOptions,
} from 'amqplib';
import type { ConnectContext, Credentials } from '../../src/core/adapter/index.js';
import { MessagingError, onAbort, reasonOf, settlesWithin } from '../../src/core/adapter/index.js';
import type { Host } from '../shared/network.js';
import { WriteBuffer } from '../shared/write-buffer.js';
import { patchConnection } from './client-internals.js';
import { isUnknownMechanism, toConnectError, toMessagingError } from './errors.js';
import type { Settings } from './options.js';
import { type Mechanism, mechanismsOf } from './uri-parameters.js';

/** How long the broker may take to answer when we close something. */
export const CLOSE_TIMEOUT = 2000;

/** Where one attempt to connect goes. */
export interface ConnectTarget {
  readonly address: Host;
  readonly credentials: Credentials | undefined;
  /** The TLS settings in the URL, which the options override. */
  readonly tls: ConnectionOptions;
  /** How long the host may be silent during the attempt. */
  readonly timeout: number | undefined;
}

/** One way to log in, as amqplib takes it. */
type Login = NonNullable<SocketOptions['credentials']>;

const ignore = (): void => {};

/** The ways to log in, to be tried in order until the broker offers one. */
function loginsFor({ url, native }: Settings, given: Credentials | undefined): Login[] {
  if (native.credentials && !given) return [native.credentials];
  const username = given?.username ?? url.username;
  const password = given?.password ?? url.password;
  const fallback = username === undefined && password === undefined ? 'guest' : '';
  const toLogin = (mechanism: Mechanism): Login => credentials[mechanism](username ?? fallback, password ?? fallback);
  return mechanismsOf(url.query).map(toLogin);
}

/** Closes a channel that may have closed already. It never rejects. */
export function closeChannel(channel: Channel): Promise<void> {
  return channel.close().catch(ignore);
}

/** One network connection to the broker. It is never reopened, so a late acknowledgement cannot reach another. */
export class Socket {
  /** Why it ended, unless we closed it. */
  cause: unknown;
  /** Publishes are written through this. They bypass amqplib, and so can overtake the frames that it has queued. */
  readonly writeBuffer: WriteBuffer;
  readonly frameMax: number;
  /** The name that it logged in with. There is none with a client certificate. */
  readonly user: string | undefined;
  /** The broker delivers one value of a header that stands twice. */
  readonly dropsRepeats: boolean;
  readonly #model: ChannelModel;
  readonly #url: string;
  /** Aborting destroys the socket, which amqplib only ever half-closes. */
  readonly #abort: AbortController;
  #live = true;
  #blocked = false;

  /** @param purpose Shows in the broker's list of connections. */
  static async open(settings: Settings, context: ConnectContext, to: ConnectTarget, purpose: string): Promise<Socket> {
    let failure: unknown;
    for (const login of loginsFor(settings, to.credentials)) {
      try {
        return await Socket.#logIn(settings, context, to, purpose, login);
      } catch (cause) {
        failure = cause;
        if (!isUnknownMechanism(cause)) break;
      }
    }
    throw toConnectError(settings.url.safe, failure);
  }

  static async #logIn(
    settings: Settings,
    context: ConnectContext,
    to: ConnectTarget,
    purpose: string,
    login: Login,
  ): Promise<Socket> {
    const { url, query, keepAlive } = settings;
    const { channelMax, frameMax, locale, maxFrameSize, ...native } = settings.native;
    const abort = new AbortController();
    const removeAbortListener = onAbort(context.signal, () => abort.abort());
    const address = {
      protocol: url.scheme,
      hostname: to.address.host,
      port: to.address.port,
      vhost: url.path.slice(1),
      heartbeat: Math.ceil(keepAlive / 1000),
      channelMax: channelMax ?? query.channel_max ?? query.channelMax,
      frameMax: frameMax ?? query.frame_max ?? query.frameMax,
      locale: locale ?? query.locale,
      maxFrameSize: maxFrameSize ?? query.maxFrameSize,
    };
    const options = {
      noDelay: true,
      highWaterMark: 256 * 1024,
      ...to.tls,
      ...native,
      ...context.tls,
      credentials: login,
      clientProperties: { connection_name: `${context.clientId} (${purpose})`, ...native.clientProperties },
      timeout: to.timeout,
      signal: abort.signal,
      // The core reconnects, so amqplib must not.
      recovery: undefined,
    } as SocketOptions;
    try {
      return new Socket(await connect(address, options), url.safe, login, context, abort);
    } catch (cause) {
      abort.abort();
      throw cause;
    } finally {
      removeAbortListener();
    }
  }

  private constructor(model: ChannelModel, url: string, login: Login, context: ConnectContext, abort: AbortController) {
    const { stream, frameMax } = patchConnection(model);
    this.writeBuffer = new WriteBuffer(stream);
    this.frameMax = frameMax;
    this.user = (login as Credentials).username;
    this.#model = model;
    this.dropsRepeats = this.isRabbitMq(3, 13);
    this.#url = url;
    this.#abort = abort;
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

  /** Whether the broker is RabbitMQ, of at least this version. */
  isRabbitMq(major: number, minor: number): boolean {
    const { product, version } = this.#model.connection.serverProperties;
    const [itsMajor = 0, itsMinor = 0] = String(version).split('.').map(Number);
    return product === 'RabbitMQ' && (itsMajor > major || (itsMajor === major && itsMinor >= minor));
  }

  openChannel(): Promise<Channel> {
    return this.#awaitChannel(this.#model.createChannel());
  }

  openConfirmChannel(): Promise<ConfirmChannel> {
    return this.#awaitChannel(this.#model.createConfirmChannel());
  }

  /** Runs `work` on a temporary channel, since the broker closes any channel on which it refuses an operation. */
  async withChannel<T>(work: (channel: Channel) => Promise<T>): Promise<T> {
    const channel = await this.openChannel();
    return work(channel).finally(() => void closeChannel(channel));
  }

  /** Classifies the failure of an operation on one of its channels. */
  toError(what: string, cause: unknown): MessagingError {
    return this.#live ? toMessagingError(what, cause) : toConnectError(this.#url, cause);
  }

  /** @param last A channel to close first, which the broker confirms only after processing that channel's messages. */
  async close(last?: Channel): Promise<void> {
    // The broker does not read from a blocked connection, so it would not answer a close.
    const graceful = this.#live && !this.#blocked;
    this.#live = false;
    if (graceful) {
      this.writeBuffer.flush();
      const flushed = last ? closeChannel(last) : Promise.resolve();
      await settlesWithin(
        flushed.then(() => this.#model.close()),
        CLOSE_TIMEOUT,
      );
    }
    this.#abort.abort();
  }

  async #awaitChannel<C extends Channel>(opening: Promise<C>): Promise<C> {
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
