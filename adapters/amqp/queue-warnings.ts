/** The ways in which a queue that somebody else declared drops messages without telling a client. */
import { quote } from '../../src/core/adapter/index.js';
import type { QueueArguments } from './queue-inspection.js';

/** No message is expected to be redelivered this often. */
const UNREACHABLE_LIMIT = 1_000_000;
const DEAD_LETTERING = 'give it a dead-letter exchange';
const UNLESS_POLICY = 'A client cannot see policies, so ignore this if one does that already.';

export interface InspectedQueue {
  readonly name: string;
  readonly type: string | undefined;
  /** Absent if they cannot be read. */
  readonly args: QueueArguments | undefined;
  /** The arguments that this bus would have declared it with, whose effects the user knows. */
  readonly expected: QueueArguments;
  /** RabbitMQ 4 takes a negative delivery limit for none. RabbitMQ 3 drops a message at its first redelivery. */
  readonly isVersion4: boolean;
}

export function warningsFor({ name, type, args = {}, expected, isVersion4 }: InspectedQueue): string[] {
  const queue = `The queue ${quote(name)}`;
  if (type === 'stream') {
    return [
      `${queue} is a stream, so a subscription skips what arrives while it is away. Use a quorum queue to keep that.`,
    ];
  }
  const has = (argument: string): boolean => args[argument] !== undefined && args[argument] !== expected[argument];
  const warnings: string[] = [];
  if (has('x-expires')) {
    const what = `is deleted with its messages when it has been unused for ${args['x-expires']} ms (x-expires)`;
    warnings.push(`${queue} ${what}. To keep them, declare it without that argument.`);
  }
  if (args['x-dead-letter-exchange'] !== undefined) return warnings;

  const drops = (what: string, cure: string): unknown =>
    warnings.push(`${queue} ${what}. To keep them, ${cure}. ${UNLESS_POLICY}`);
  if (has('x-message-ttl')) drops(`drops messages after ${args['x-message-ttl']} ms (x-message-ttl)`, DEAD_LETTERING);
  for (const limit of ['x-max-length', 'x-max-length-bytes']) {
    if (!has(limit) || String(args['x-overflow']).startsWith('reject-publish')) continue;
    drops(
      `drops its oldest messages beyond ${args[limit]} (${limit})`,
      `set its overflow to reject-publish, or ${DEAD_LETTERING}`,
    );
  }
  const limit = args['x-delivery-limit'];
  const cure = `raise its delivery-limit with a policy, or ${DEAD_LETTERING}`;
  if (type === 'quorum' && limit === undefined) {
    drops(
      'is a quorum queue, from which RabbitMQ 4 drops messages after 20 redeliveries by default (x-delivery-limit)',
      cure,
    );
  } else if (has('x-delivery-limit') && (Number(limit) < 0 ? !isVersion4 : Number(limit) < UNREACHABLE_LIMIT)) {
    drops(`drops messages after ${Math.max(0, Number(limit))} redeliveries (x-delivery-limit)`, cure);
  }
  return warnings;
}
