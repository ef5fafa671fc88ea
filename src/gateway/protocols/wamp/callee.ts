import { Condition } from '../../../core/async/waiting.js';
import { quote } from '../../../core/errors/text.js';
import {
  REPLY_HEADER,
  REQUEST_TIMEOUT,
  RESPONDER_GROUP,
  type ReplyMetadata,
  readRequestMetadata,
} from '../../../core/extension.js';
import type { ClientDelivery } from '../../session/grounds.js';
import type { Session } from '../../session/session.js';
import { openTap, type Tap } from '../../session/taps.js';
import { Fault } from './faults.js';
import type { Line } from './line.js';
import { type Content, decode, encode, type Payload, payloadOf } from './payloads.js';

interface Registration {
  readonly id: number;
  readonly channel: string;
  readonly idle: Condition;
  /** How many of its invocations are unsettled. */
  busy: number;
  tap?: Tap;
}

interface Invocation {
  readonly registration: Registration;
  readonly delivery: ClientDelivery;
  readonly timer: NodeJS.Timeout;
}

type Invoke = (invocation: number, registration: number, payload: Payload) => void;

/** The procedures of one version 2 client, as responders on the bus. Their prefetch bounds the invocations. */
export class Callee {
  readonly #line: Line;
  readonly #session: Session;
  readonly #invoke: Invoke;
  readonly #byChannel = new Map<string, Registration>();
  readonly #invocations = new Map<number, Invocation>();
  #latestRegistration = 0;
  #latestInvocation = 0;
  #ended = false;

  constructor(line: Line, session: Session, invoke: Invoke) {
    this.#line = line;
    this.#session = session;
    this.#invoke = invoke;
  }

  /** `confirm` is called before any invocation. */
  async register(channel: string, confirm: (id: number) => void): Promise<void> {
    if (this.#byChannel.has(channel)) {
      throw new Fault('wamp.error.procedure_already_exists', `This session has registered ${quote(channel)} already.`);
    }
    const idle = new Condition(() => registration.busy === 0);
    const registration: Registration = { id: ++this.#latestRegistration, channel, idle, busy: 0 };
    this.#byChannel.set(channel, registration);
    registration.tap = await openTap(
      this.#session,
      { role: 'responder', pattern: channel, group: RESPONDER_GROUP },
      { deliver: (delivery) => this.#deliver(registration, delivery), lost: () => this.#line.lost() },
    ).catch((refusal) => {
      this.#byChannel.delete(channel);
      throw refusal;
    });
    confirm(registration.id);
    registration.tap.start();
  }

  /** Resolves when no more invocations will come. Those in hand can still be answered. */
  async unregister(id: number): Promise<void> {
    const registration = [...this.#byChannel.values()].find((one) => one.id === id);
    if (!registration?.tap)
      throw new Fault('wamp.error.no_such_registration', 'This session has no such registration.');
    const { channel, tap, idle } = registration;
    this.#byChannel.delete(channel);
    await tap.stop(false);
    if (registration.busy === 0) await tap.close();
    else void idle.wait().then(() => tap.close());
  }

  /** Does nothing for an invocation that has been answered, or has expired. */
  async answer(id: number, result: Content | Fault): Promise<void> {
    const invocation = this.#take(id);
    if (!invocation) return;
    // A result that cannot be sent must not leave its caller waiting.
    await this.#reply(invocation, result)
      .catch((cause) => this.#reply(invocation, Fault.from(cause)))
      .catch((cause) => this.#line.unheard(cause));
    this.#settle(invocation);
  }

  /** Fails the calls in hand. They may have had their effect, so no other responder is to run them again. */
  end(): void {
    this.#ended = true;
    const fault = new Fault('wamp.error.canceled', 'The callee left before it had answered.');
    for (const id of this.#invocations.keys()) {
      const invocation = this.#take(id) as Invocation;
      // If it is lost, the caller waits for its deadline.
      this.#reply(invocation, fault).catch(() => {});
      this.#settle(invocation);
    }
  }

  #deliver(registration: Registration, delivery: ClientDelivery): void {
    // Left unsettled, it goes back to the broker with the session.
    if (this.#ended) return;
    const id = ++this.#latestInvocation;
    const timeout = readRequestMetadata(delivery.packet)?.timeout ?? REQUEST_TIMEOUT;
    const timer = setTimeout(() => this.#settle(this.#take(id) as Invocation), timeout);
    registration.busy++;
    this.#invocations.set(id, { registration, delivery, timer });
    try {
      this.#invoke(id, registration.id, payloadOf(decode(this.#line.gate.extension.codecs, delivery.packet), true));
    } catch (refusal) {
      void this.answer(id, Fault.from(refusal));
    }
  }

  async #reply({ registration, delivery: { packet } }: Invocation, result: Content | Fault): Promise<void> {
    if (packet.replyTo === undefined) return;
    const failed = result instanceof Fault;
    const content = failed ? { data: result.failure, headers: {} } : result;
    const reply = encode(this.#line.gate.extension.codecs, registration.channel, content);
    const metadata: ReplyMetadata = { status: failed ? 'error' : 'last', from: '', seq: 0 };
    const plain = !failed && readRequestMetadata(packet)?.window === undefined;
    const headers = plain ? reply.headers : { ...reply.headers, [REPLY_HEADER]: JSON.stringify(metadata) };
    const confirm = this.#session.capabilities.confirms;
    await this.#session.send({ ...reply, kind: 'reply', channel: packet.replyTo, headers, confirm });
  }

  #take(id: number): Invocation | undefined {
    const invocation = this.#invocations.get(id);
    clearTimeout(invocation?.timer);
    this.#invocations.delete(id);
    return invocation;
  }

  #settle({ registration, delivery }: Invocation): void {
    delivery.settlement?.ack();
    registration.busy--;
    registration.idle.check();
  }
}
