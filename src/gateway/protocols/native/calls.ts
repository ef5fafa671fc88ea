import type { FrameBatcher } from '../../../../adapters/websocket/protocol/bundles.js';
import { MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import type { Consumer } from '../../../core/adapter/contract.js';
import { Roster } from '../../../core/async/roster.js';
import { fromUtf8, toUtf8 } from '../../../core/codecs/utf8.js';
import { printable } from '../../../core/errors/text.js';
import type { Refusal } from '../../refusal.js';
import type { ClientDelivery, Settlement } from '../../session/grounds.js';
import type { Session } from '../../session/session.js';
import type { Command } from './commands.js';

interface Tap {
  /** Absent until the client has been told that it runs. */
  consumer?: Consumer;
  stopped?: boolean;
  readonly tags: Set<number>;
}

const DEFAULT_PREFETCH = 100;

/** Carries an authenticated client's commands to its session, and the answers and deliveries back. */
export class Calls {
  readonly #session: Session;
  readonly #bundler: FrameBatcher;
  readonly #taps = new Map<number, Tap>();
  readonly #unsettled = new Roster<number, { settlement: Settlement; tap: Tap }>();
  #latestTag = 0;

  constructor(session: Session, bundler: FrameBatcher) {
    this.#session = session;
    this.#bundler = bundler;
  }

  /** Returns the work that counts against the client. Throws `MalformedFrame` for a command that makes no sense now. */
  obey(command: Exclude<Command, { type: 'hello' }>): Promise<void> | undefined {
    if ('tags' in command) {
      for (const tag of command.tags) this.#settle(command.type, tag);
      return undefined;
    }
    const { ref } = command;
    const answered = this.#start(command).then(
      () => this.#bundler.add(`{"type":"ok","ref":${ref}}`),
      ({ code, message }: Refusal) => this.#tell({ type: 'error', ref, code, message }),
    );
    // A drain waits for acknowledgements, so it must not be what keeps them from being read.
    return command.type === 'stop' ? undefined : answered;
  }

  #start(command: Extract<Command, { ref: number }>): Promise<unknown> {
    switch (command.type) {
      case 'send': {
        const { kind = 'event', headers = {}, confirm = this.#session.capabilities.confirms } = command;
        const correlationId = command.correlationId === undefined ? undefined : toUtf8(command.correlationId);
        const { channel, body, contentType, key, id, replyTo, tombstone, retain, ttl } = command;
        // Field by field: a spread with additions costs more than the rest of the frame.
        return this.#session.send({
          kind,
          channel,
          body,
          contentType,
          headers,
          key,
          id,
          correlationId,
          replyTo,
          tombstone,
          confirm,
          retain,
          ttl,
        });
      }
      case 'consume':
        return this.#consume(command);
      case 'declare':
        return this.#session.declare(command.pattern, command.group);
      case 'stop': {
        const tap = this.#running(command.consumer);
        if (tap?.stopped) throw new MalformedFrame('a consumer may be stopped only once');
        if (tap) tap.stopped = true;
        return tap?.consumer?.stop(command.drain ?? false) ?? Promise.resolve();
      }
      case 'close': {
        const tap = this.#running(command.consumer);
        this.#forget(command.consumer);
        return tap?.consumer?.close() ?? Promise.resolve();
      }
      case 'reject':
        return this.#take(command.tag)?.reject(printable(command.reason ?? 'It was rejected')) ?? Promise.resolve();
    }
  }

  #consume(command: Command & { type: 'consume' }): Promise<void> {
    const { ref, role = 'subscriber', exclusive = false, from = 'latest', acknowledge = true } = command;
    if (this.#taps.has(ref)) throw new MalformedFrame('"ref" already names a consumer');
    const tap: Tap = { tags: new Set() };
    this.#taps.set(ref, tap);
    const spec = { ...command, role, exclusive, from, acknowledge, prefetch: command.prefetch ?? DEFAULT_PREFETCH };
    const opening = this.#session.consume(spec, {
      deliver: (delivery) => this.#deliver(ref, tap, delivery),
      lost: ({ code, message }) => {
        this.#forget(ref);
        this.#tell({ type: 'lost', consumer: ref, code, message });
      },
    });
    return opening.then(
      (consumer) => {
        tap.consumer = consumer;
      },
      (refusal) => {
        this.#forget(ref);
        throw refusal;
      },
    );
  }

  #deliver(consumer: number, tap: Tap, { packet, redeliveries, position, settlement }: ClientDelivery): void {
    let tag: number | undefined;
    if (settlement) {
      tag = ++this.#latestTag;
      tap.tags.add(tag);
      this.#unsettled.set(tag, { settlement, tap });
    }
    const { channel, headers, key, id, contentType, replyTo, body } = packet;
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
      correlationId,
      replyTo,
      tombstone: packet.tombstone || undefined,
      redeliveries: redeliveries || undefined,
      requeue: settlement?.requeue && true,
      position,
    };
    this.#bundler.add(JSON.stringify(head), body);
  }

  #settle(how: 'ack' | 'requeue', tag: number): void {
    const settlement = this.#take(tag);
    if (!settlement) return;
    const settle = settlement[how];
    if (!settle) throw new MalformedFrame('this delivery cannot be requeued');
    settle();
  }

  /** Nothing for a tag that is settled, or whose consumer has gone: the client may not have known yet. */
  #take(tag: number): Settlement | undefined {
    const unsettled = this.#unsettled.get(tag);
    this.#unsettled.delete(tag);
    unsettled?.tap.tags.delete(tag);
    return unsettled?.settlement;
  }

  #running(consumer: number): Tap | undefined {
    const tap = this.#taps.get(consumer);
    if (tap && !tap.consumer) throw new MalformedFrame('wait for the answer to "consume"');
    return tap;
  }

  #forget(consumer: number): void {
    for (const tag of this.#taps.get(consumer)?.tags ?? []) this.#unsettled.delete(tag);
    this.#taps.delete(consumer);
  }

  #tell(head: object): void {
    this.#bundler.add(JSON.stringify(head));
  }
}
