import { Condition } from '../../../core/async/waiting.js';
import { quote, reasonOf } from '../../../core/errors/text.js';
import type { ReplyMetadata } from '../../../core/extension.js';
import { REPLY_HEADER, REQUEST_TIMEOUT, RESPONDER_GROUP, readRequestMetadata } from '../../../core/extension.js';
import type { ClientDelivery } from '../../session/client.js';
import { openPaused, type PausedConsumer } from '../../session/paused-consumer.js';
import type { Session } from '../../session/session.js';
import type { WampConnection } from './connection.js';
import { WampError } from './errors.js';
import { type Content, decode, encode, type Payload, payloadOf } from './payloads.js';

interface Registration {
  readonly id: number;
  readonly channel: string;
  readonly idle: Condition;
  /** How many of its invocations are unsettled. */
  unsettled: number;
  consumer?: PausedConsumer;
}

interface Invocation {
  readonly registration: Registration;
  readonly delivery: ClientDelivery;
  readonly timer: NodeJS.Timeout;
}

type Invoke = (invocation: number, registration: number, payload: Payload) => void;

/** The procedures of one version 2 client, as responders on the bus. Their prefetch bounds the invocations. */
export class Callee {
  readonly #connection: WampConnection;
  readonly #session: Session;
  readonly #invoke: Invoke;
  readonly #byChannel = new Map<string, Registration>();
  readonly #invocations = new Map<number, Invocation>();
  #latestRegistration = 0;
  #latestInvocation = 0;
  #ended = false;

  constructor(connection: WampConnection, session: Session, invoke: Invoke) {
    this.#connection = connection;
    this.#session = session;
    this.#invoke = invoke;
  }

  /** `confirm` is called before any invocation. */
  async register(channel: string, confirm: (id: number) => void): Promise<void> {
    if (this.#byChannel.has(channel)) {
      const text = `This session has registered ${quote(channel)} already.`;
      throw new WampError('wamp.error.procedure_already_exists', text);
    }
    const idle = new Condition(() => registration.unsettled === 0);
    const registration: Registration = { id: ++this.#latestRegistration, channel, idle, unsettled: 0 };
    this.#byChannel.set(channel, registration);
    registration.consumer = await openPaused(
      this.#session,
      { role: 'responder', pattern: channel, group: RESPONDER_GROUP },
      { deliver: (delivery) => this.#deliver(registration, delivery), lost: () => this.#connection.onConsumerLost() },
    ).catch((error) => {
      this.#byChannel.delete(channel);
      throw error;
    });
    confirm(registration.id);
    registration.consumer.start();
  }

  /** Resolves when no more invocations will come. Those in progress can still be answered. */
  async unregister(id: number): Promise<void> {
    const registration = [...this.#byChannel.values()].find((one) => one.id === id);
    if (!registration?.consumer)
      throw new WampError('wamp.error.no_such_registration', 'This session has no such registration.');
    const { channel, consumer, idle } = registration;
    this.#byChannel.delete(channel);
    await consumer.stop(false);
    if (registration.unsettled === 0) await consumer.close();
    else void idle.wait().then(() => consumer.close());
  }

  /** Does nothing for an invocation that has been answered, or has expired. */
  async answer(id: number, result: Content | WampError): Promise<void> {
    const invocation = this.#take(id);
    if (!invocation) return;
    if (result instanceof WampError && invocation.delivery.packet.replyTo === undefined)
      this.#reportFailure(invocation, result);
    // A result that cannot be sent must not leave its caller waiting.
    await this.#reply(invocation, result)
      .catch((cause) => this.#reply(invocation, WampError.from(cause)))
      .catch((cause) => this.#connection.logRefusal('an answer', cause));
    this.#settle(invocation);
  }

  /** Fails the invocations in progress. They may have had their effect, so no other responder may run them again. */
  end(): void {
    this.#ended = true;
    const error = new WampError('wamp.error.canceled', 'The callee left before it had answered.');
    for (const id of this.#invocations.keys()) {
      const invocation = this.#take(id) as Invocation;
      if (invocation.delivery.packet.replyTo === undefined) this.#reportFailure(invocation, error);
      // If the reply is lost, the caller learns of the failure by its own deadline.
      this.#reply(invocation, error).catch(() => {});
      this.#settle(invocation);
    }
  }

  #deliver(registration: Registration, delivery: ClientDelivery): void {
    // Left unsettled, the request is returned to the broker when the session ends.
    if (this.#ended) return;
    const id = ++this.#latestInvocation;
    const timeout = readRequestMetadata(delivery.packet)?.timeout ?? REQUEST_TIMEOUT;
    const timer = setTimeout(() => this.#expire(id, timeout), timeout);
    registration.unsettled++;
    this.#invocations.set(id, { registration, delivery, timer });
    try {
      this.#invoke(id, registration.id, payloadOf(decode(this.#connection, delivery.packet), true));
    } catch (error) {
      void this.answer(id, WampError.from(error));
    }
  }

  #expire(id: number, timeout: number): void {
    const invocation = this.#take(id) as Invocation;
    const text = `The WAMP callee of ${quote(invocation.registration.channel)} did not answer within ${timeout} ms`;
    const hint = "A later answer is ignored. Answer sooner, or raise the caller's timeout";
    this.#connection.reporter.warn(`${text}. ${hint}.`, { key: 'WAMP invocation expired' });
    this.#settle(invocation);
  }

  /** For a message that was published, and so has no caller to get the error. */
  #reportFailure({ registration }: Invocation, error: WampError): void {
    const text = `A message for the WAMP callee of ${quote(registration.channel)} failed: ${reasonOf(error)}`;
    const hint = 'It is dropped. Send it as a request to get the error';
    this.#connection.reporter.warn(`${text}. ${hint}.`, { key: 'WAMP invocation failed', dropped: 1 });
  }

  async #reply({ registration, delivery: { packet } }: Invocation, result: Content | WampError): Promise<void> {
    if (packet.replyTo === undefined) return;
    const failed = result instanceof WampError;
    const content = failed ? { data: result.failure, headers: {} } : result;
    const reply = encode(this.#connection, registration.channel, content);
    const metadata: ReplyMetadata = { status: failed ? 'error' : 'last', from: '', seq: 0 };
    const plain = !failed && readRequestMetadata(packet)?.window === undefined;
    const headers = plain ? reply.headers : { ...reply.headers, [REPLY_HEADER]: JSON.stringify(metadata) };
    await this.#session.send({ ...reply, kind: 'reply', channel: packet.replyTo, headers });
  }

  #take(id: number): Invocation | undefined {
    const invocation = this.#invocations.get(id);
    clearTimeout(invocation?.timer);
    this.#invocations.delete(id);
    return invocation;
  }

  #settle({ registration, delivery }: Invocation): void {
    delivery.settlement?.ack();
    registration.unsettled--;
    registration.idle.check();
  }
}
