import type { FrameBatcher } from '../../../../adapters/websocket/protocol/bundles.js';
import { MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import type { Consumer } from '../../../core/adapter/contract.js';
import { Roster } from '../../../core/async/roster.js';
import { fromUtf8, toUtf8 } from '../../../core/codecs/utf8.js';
import { printable } from '../../../core/errors/text.js';
import type { ClientError } from '../../client-error.js';
import type { ClientDelivery, Settlement } from '../../session/client.js';
import { nativePartsOf } from '../../session/copies.js';
import { DEFAULT_PREFETCH, type Session } from '../../session/session.js';
import type { Command } from './commands.js';

interface ConsumerState {
  /** Absent until the "consume" has been answered. */
  consumer?: Consumer;
  stopped?: boolean;
  readonly tags: Set<number>;
}

/** Carries an authenticated client's commands to its session, and the answers and deliveries back. */
export class CommandHandler {
  readonly #session: Session;
  readonly #batcher: FrameBatcher;
  readonly #consumers = new Map<number, ConsumerState>();
  readonly #unsettled = new Roster<number, { settlement: Settlement; state: ConsumerState }>();
  #latestTag = 0;

  constructor(session: Session, batcher: FrameBatcher) {
    this.#session = session;
    this.#batcher = batcher;
  }

  /** Returns the work to count for flow control. Throws `MalformedFrame` for a command that is not allowed now. */
  handle(command: Exclude<Command, { type: 'hello' }>): Promise<void> | undefined {
    if ('tags' in command) {
      for (const tag of command.tags) this.#settle(command.type, tag);
      return undefined;
    }
    const { ref } = command;
    const answered = this.#execute(command).then(
      () => this.#batcher.add(`{"type":"ok","ref":${ref}}`),
      ({ code, message }: ClientError) => this.#send({ type: 'error', ref, code, message }),
    );
    // A "stop" may wait for acknowledgements, so it must not count towards pausing the socket that they come on.
    return command.type === 'stop' ? undefined : answered;
  }

  #execute(command: Extract<Command, { ref: number }>): Promise<unknown> {
    switch (command.type) {
      case 'send': {
        const { kind = 'event', headers = {} } = command;
        const correlationId = command.correlationId === undefined ? undefined : toUtf8(command.correlationId);
        const { channel, body, contentType, key, id, replyTo, tombstone, confirm, retain, ttl } = command;
        // Field by field: a spread with additions costs more than the rest of the frame.
        const packet = {
          kind,
          channel,
          body,
          contentType,
          contentEncoding: command.contentEncoding,
          headers,
          key,
          id,
          correlationId,
          replyTo,
          tombstone,
          confirm,
          retain,
          ttl,
        };
        const copied = command.copyOf === undefined ? undefined : this.#unsettled.get(command.copyOf);
        return this.#session.send(packet, copied?.settlement.received);
      }
      case 'consume':
        return this.#consume(command);
      case 'declare':
        return this.#session.declare(command.pattern, command.group);
      case 'stop': {
        const state = this.#openConsumer(command.consumer);
        if (state?.stopped) throw new MalformedFrame('a consumer may be stopped only once');
        if (state) state.stopped = true;
        return state?.consumer?.stop(command.drain ?? false) ?? Promise.resolve();
      }
      case 'close': {
        const state = this.#openConsumer(command.consumer);
        this.#forget(command.consumer);
        return state?.consumer?.close() ?? Promise.resolve();
      }
      case 'reject': {
        const settlement = this.#take(command.tag);
        if (command.deadLetter === false) return Promise.resolve((settlement?.rejectToBroker ?? settlement?.ack)?.());
        return settlement?.reject(printable(command.reason ?? 'It was rejected')) ?? Promise.resolve();
      }
    }
  }

  #consume(command: Command & { type: 'consume' }): Promise<void> {
    const { ref, role = 'subscriber', exclusive = false, from = 'latest', acknowledge = true } = command;
    if (this.#consumers.has(ref)) throw new MalformedFrame('"ref" already names a consumer');
    const state: ConsumerState = { tags: new Set() };
    this.#consumers.set(ref, state);
    const spec = { ...command, role, exclusive, from, acknowledge, prefetch: command.prefetch ?? DEFAULT_PREFETCH };
    const opening = this.#session.consume(spec, {
      deliver: (delivery) => this.#deliver(ref, state, delivery),
      lost: ({ code, message }) => {
        this.#forget(ref);
        this.#send({ type: 'lost', consumer: ref, code, message });
      },
    });
    return opening.then(
      (consumer) => {
        state.consumer = consumer;
      },
      (error) => {
        this.#forget(ref);
        throw error;
      },
    );
  }

  #deliver(
    consumer: number,
    state: ConsumerState,
    { packet, redeliveries, position, settlement }: ClientDelivery,
  ): void {
    let tag: number | undefined;
    if (settlement) {
      tag = ++this.#latestTag;
      state.tags.add(tag);
      this.#unsettled.set(tag, { settlement, state });
    }
    const { channel, headers, key, id, contentType, contentEncoding, replyTo, body } = packet;
    const correlationId = packet.correlationId && fromUtf8(packet.correlationId);
    const head = {
      type: 'deliver',
      consumer,
      tag,
      channel,
      headers,
      key,
      id,
      contentType,
      contentEncoding,
      correlationId,
      replyTo,
      tombstone: packet.tombstone || undefined,
      redeliveries: redeliveries || undefined,
      requeue: settlement?.requeue && true,
      reject: settlement?.rejectToBroker && true,
      native: settlement && nativePartsOf(settlement.received),
      position,
    };
    this.#batcher.add(JSON.stringify(head), body);
  }

  #settle(action: 'ack' | 'requeue', tag: number): void {
    const settlement = this.#take(tag);
    if (!settlement) return;
    const settle = settlement[action];
    if (!settle) throw new MalformedFrame('this delivery cannot be requeued');
    settle();
  }

  /** Returns `undefined` for a tag that is settled, or whose consumer is closed: the client may not have known yet. */
  #take(tag: number): Settlement | undefined {
    const unsettled = this.#unsettled.get(tag);
    this.#unsettled.delete(tag);
    unsettled?.state.tags.delete(tag);
    return unsettled?.settlement;
  }

  #openConsumer(consumer: number): ConsumerState | undefined {
    const state = this.#consumers.get(consumer);
    if (state && !state.consumer) throw new MalformedFrame('wait for the answer to "consume"');
    return state;
  }

  #forget(consumer: number): void {
    for (const tag of this.#consumers.get(consumer)?.tags ?? []) this.#unsettled.delete(tag);
    this.#consumers.delete(consumer);
  }

  #send(head: object): void {
    this.#batcher.add(JSON.stringify(head));
  }
}
