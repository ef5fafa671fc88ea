/** What comes before consuming: the queue is declared or examined, and checked against what the subscription needs. */
import { type ConnectContext, type ConsumerSpec, MessagingError, quote } from '../../src/core/adapter/index.js';
import { NOT_FOUND, replyCode } from './errors.js';
import { argumentsOfQueue, typeOfQueue } from './queue-inspection.js';
import { warningsFor } from './queue-warnings.js';
import type { Queue } from './queues.js';
import type { Socket } from './socket.js';
import type { Topology } from './topology.js';

export interface SetupDeps {
  readonly socket: Socket;
  readonly context: ConnectContext;
  readonly topology: Topology;
}

export interface ReadyQueue extends Queue {
  /** It is known to have the arguments in `declaration`. */
  readonly asDeclared: boolean;
  /** Absent if it is not known. */
  readonly type: string | undefined;
}

export async function setUpQueue(deps: SetupDeps, queue: Queue, spec: ConsumerSpec): Promise<ReadyQueue> {
  const declaredType: string | undefined = queue.declaration?.arguments['x-queue-type'];
  if (spec.countDeliveries && spec.group === undefined)
    throw cannotCount(spec, 'it has no group', 'Set "group", and connect');
  // Before declaring, which would leave a classic queue where the cure needs a quorum queue.
  if (spec.countDeliveries && declaredType === 'classic') requireQuorum(queue, spec, await existingType(deps, queue));
  const asDeclared = await deps.topology.ensureQueue(queue, spec.role === 'subscriber' && !spec.exclusive);
  const type = asDeclared ? declaredType : await examine(deps, queue, spec);
  if (spec.countDeliveries) requireQuorum(queue, spec, type);
  return { ...queue, asDeclared, type };
}

/** Returns the type of a queue that somebody else declared. The first time, it warns if the queue drops messages. */
async function examine(
  { socket, context, topology }: SetupDeps,
  { name, declaration }: Queue,
  spec: ConsumerSpec,
): Promise<string | undefined> {
  const { memo } = spec;
  if (spec.role === 'inbox' || (memo.examined && !spec.countDeliveries)) return undefined;
  return topology.limitConcurrency(async () => {
    const type = await typeOfQueue(socket, name);
    if (memo.examined) return type;
    const args = type === 'classic' || type === 'quorum' ? await argumentsOfQueue(socket, name, type) : undefined;
    const expected = {
      ...declaration?.arguments,
      'x-expires': declaration?.expires ?? declaration?.arguments['x-expires'],
    };
    if (!socket.live) return type;
    memo.examined = true;
    for (const text of warningsFor({ name, type, args, expected, isVersion4: socket.isRabbitMq(4, 0) }))
      context.warn?.(text);
    return type;
  });
}

/** The queue's type, or `'missing'`. */
function existingType({ socket, topology }: SetupDeps, { name }: Queue): Promise<string | undefined> {
  return topology
    .limitConcurrency(() => typeOfQueue(socket, name))
    .catch((error) => {
      if (replyCode(error) !== NOT_FOUND) throw error;
      return 'missing';
    });
}

function requireQuorum({ name }: Queue, spec: ConsumerSpec, type: string | undefined): void {
  if (type === 'quorum') return;
  if (type === 'missing') throw cannotCount(spec, 'its queue would be a classic one', 'Connect');
  const reason = type
    ? `the queue ${quote(name)} is a ${type} one`
    : `the broker does not say what type ${quote(name)} has`;
  throw cannotCount(spec, reason, 'Replace it by a quorum queue, as a bus declares');
}

/** @param cure Is completed by "with queueType: 'quorum'". */
function cannotCount({ pattern }: ConsumerSpec, reason: string, cure: string): MessagingError {
  const text = `The subscription to ${quote(pattern)} cannot have "maxDeliveries": only a quorum queue counts deliveries, and ${reason}.`;
  return new MessagingError('UNSUPPORTED', `${text} ${cure} with queueType: 'quorum'.`);
}
