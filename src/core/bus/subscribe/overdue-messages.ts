import type { Packet } from '../../adapter/contract.js';
import { fingerprint } from '../../ids/fingerprint.js';
import type { InFlightMessage, Progress } from './in-flight-message.js';

/** Another member of the group may get a message instead, so some are never asked for. */
const MAX_KEPT = 1000;

/** A redelivery has a new tag, and perhaps no id. */
const identityOf = ({ channel, id = '', key = '', body }: Packet): string =>
  fingerprint(JSON.stringify([channel, id, key]), body);

/**
 * Remembers the progress of messages that the broker has taken back for being unsettled too long, as RabbitMQ does
 * after its `consumer_timeout`. If each redelivery started afresh, it would be taken back too, for ever.
 */
export class OverdueMessages {
  readonly #byIdentity = new Map<string, Progress>();

  remember(inFlight: InFlightMessage): void {
    this.#byIdentity.set(identityOf(inFlight.delivery.packet), inFlight.ensureProgress());
    if (this.#byIdentity.size > MAX_KEPT) this.#byIdentity.delete(this.#byIdentity.keys().next().value as string);
  }

  /** Gives a redelivery the progress of its earlier delivery, if that was remembered. */
  restore(inFlight: InFlightMessage): void {
    if (this.#byIdentity.size === 0 || inFlight.redeliveries === 0) return;
    const identity = identityOf(inFlight.delivery.packet);
    inFlight.progress ??= this.#byIdentity.get(identity);
    this.#byIdentity.delete(identity);
  }
}
