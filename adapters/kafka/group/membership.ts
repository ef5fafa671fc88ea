import { deferred, onAbort, sleep } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import type { JoinResponse } from '../client/requests.js';
import type { Socket } from '../client/socket.js';
import { Code, checkCode, hasErrorCode } from '../errors.js';
import { GROUPS_TOPIC } from '../names.js';
import { assign, mergePatternInfo } from './assignor.js';
import type { Assignment, Subscription } from './consumer-protocol.js';
import { decodeAssignment, decodeSubscription, encodeAssignment, encodeSubscription } from './consumer-protocol.js';
import type { Coordinator, Generation } from './coordinator.js';

/** Offered beside our own, so that the Java client and librdkafka can share a group with us. */
const STANDARD_ASSIGNORS = ['range', 'roundrobin'];
/** A join lasts until the slowest member has joined, and the Java client may take five minutes. */
const MAX_JOIN_WAIT = 310_000;

export interface MembershipListener {
  /** Both are called before each join, in this order. */
  prepare(): Promise<void>;
  subscription(): Subscription;
  /** The next join waits for this. If it rejects because a rebalance has begun, it is called again after that one. */
  assigned(assignment: Assignment, generation: Generation): Promise<void>;
  /** The member has left, or the coordinator does not know the id that it had on an earlier connection. */
  memberIdReset(): void;
  /** The membership has ended with an error. */
  failed(cause: unknown): void;
}

/** Kept across connections: a member that rejoins under its id need not wait for its old session to time out. */
export interface MemberMemo {
  memberId?: string | undefined;
}

const REBALANCING: readonly number[] = [Code.rebalanceInProgress, Code.illegalGeneration];
export const isRebalancing = (error: unknown): boolean => hasErrorCode(error, ...REBALANCING);

/**
 * One member's side of Kafka's classic group protocol: join, sync, heartbeat, leave. Heartbeats wait for no handler.
 */
export class Membership {
  /** `undefined` until the first join has succeeded. */
  generation: Generation | undefined;
  readonly #cluster: Cluster;
  readonly #coordinator: Coordinator;
  readonly #memo: MemberMemo;
  readonly #listener: MembershipListener;
  readonly #scope: AbortController;
  #rejoinRequested = deferred();
  #joining = false;
  /** The join that gets the member id. `leave` awaits it: an id that neither joins nor leaves delays rebalances. */
  #memberIdRequest: Promise<unknown> | undefined;

  constructor(cluster: Cluster, coordinator: Coordinator, memo: MemberMemo, listener: MembershipListener) {
    this.#cluster = cluster;
    this.#coordinator = coordinator;
    this.#memo = memo;
    this.#listener = listener;
    this.#scope = cluster.scope();
    onAbort(this.#scope.signal, () => this.rejoin());
  }

  start(): void {
    const fail = (cause: unknown): void => void (this.#scope.signal.aborted || this.#listener.failed(cause));
    this.#joinLoop().catch(fail);
    this.#heartbeatLoop().catch(fail);
  }

  /** Starts a rebalance, or another after the one under way. */
  rejoin(): void {
    this.#rejoinRequested.resolve();
  }

  /** Never rejects: if the request fails, the member's session times out. */
  async leave(): Promise<void> {
    await this.#memberIdRequest?.catch(() => {});
    this.#scope.abort();
    const { memberId } = this.#memo;
    if (this.#cluster.signal.aborted) return;
    this.#resetMemberId();
    if (memberId === undefined) return;
    await this.#coordinator.call('LeaveGroup', { groupId: this.#coordinator.groupId, memberId }).catch(() => {});
  }

  #resetMemberId(): void {
    this.#memo.memberId = undefined;
    this.#listener.memberIdReset();
  }

  async #joinLoop(): Promise<void> {
    const { signal } = this.#scope;
    while (!signal.aborted) {
      try {
        await this.#listener.prepare();
        // This join satisfies every call of `rejoin` so far.
        this.#rejoinRequested = deferred();
        if (signal.aborted) return;
        const assignment = await this.#rebalance(this.#listener.subscription());
        await this.#listener.assigned(assignment, this.generation as Generation);
        await this.#rejoinRequested.promise;
      } catch (error) {
        if (hasErrorCode(error, Code.unknownMemberId) && !this.generation) this.#resetMemberId();
        else if (!isRebalancing(error)) throw error;
      }
    }
  }

  async #heartbeatLoop(): Promise<void> {
    const { signal } = this.#scope;
    const { groupId } = this.#coordinator;
    while (!signal.aborted) {
      await sleep(this.#cluster.settings.heartbeatInterval, signal);
      const { generation } = this;
      if (!generation || this.#joining || signal.aborted) continue;
      const request = { groupId, groupGenerationId: generation.id, memberId: generation.memberId };
      const { errorCode } = await this.#coordinator.call('Heartbeat', request);
      if (this.#joining || generation !== this.generation) continue;
      if (REBALANCING.includes(errorCode)) this.rejoin();
      else checkCode(errorCode);
    }
  }

  /** Joins and syncs on a socket of its own, because the coordinator answers only when all members have joined. */
  async #rebalance(subscription: Subscription): Promise<Assignment> {
    this.#joining = true;
    try {
      return await this.#coordinator.withAddress(async (address) => {
        const socket = await this.#cluster.connect(address, this.#scope.signal);
        try {
          return await this.#sync(socket, await this.#join(socket, subscription));
        } finally {
          socket.close();
        }
      });
    } finally {
      this.#joining = false;
    }
  }

  async #join(socket: Socket, subscription: Subscription): Promise<JoinResponse> {
    const { sessionTimeout } = this.#cluster.settings;
    const metadata = encodeSubscription(subscription);
    const names = subscription.exclusive ? ['patchbus'] : ['patchbus', ...STANDARD_ASSIGNORS];
    const request = {
      groupId: this.#coordinator.groupId,
      sessionTimeout,
      rebalanceTimeout: sessionTimeout,
      protocolType: 'consumer',
      groupProtocols: names.map((name) => ({ name, metadata })),
    } as const;
    const join = async (): Promise<JoinResponse> => {
      const joined = await socket.call('JoinGroup', { ...request, memberId: this.#memo.memberId ?? '' }, MAX_JOIN_WAIT);
      if (joined.errorCode === Code.none || joined.errorCode === Code.memberIdRequired) {
        this.#memo.memberId = joined.memberId;
      }
      return joined;
    };
    const first = join();
    if (this.#memo.memberId === undefined) this.#memberIdRequest = first;
    const joined = (await first).errorCode === Code.memberIdRequired ? await join() : await first;
    checkCode(joined.errorCode);
    this.generation = { id: joined.generationId, memberId: joined.memberId };
    return joined;
  }

  async #sync(socket: Socket, joined: JoinResponse): Promise<Assignment> {
    const { generationId, memberId } = joined;
    const groupAssignment = joined.leaderId === memberId ? await this.#assignAsLeader(joined) : [];
    const request = { groupId: this.#coordinator.groupId, generationId, memberId, groupAssignment };
    const { errorCode, memberAssignment } = await socket.call('SyncGroup', request, MAX_JOIN_WAIT);
    checkCode(errorCode);
    return decodeAssignment(memberAssignment);
  }

  async #assignAsLeader({ members }: JoinResponse): Promise<{ memberId: string; memberAssignment: Buffer }[]> {
    const subscriptions = new Map(members.map((one) => [one.memberId, decodeSubscription(one.memberMetadata)]));
    const wanted = [...subscriptions.values()].flatMap(({ topics }) => [...topics]);
    await this.#cluster.metadata.refresh(wanted.filter(([, count]) => count === undefined).map(([topic]) => topic));
    const counts = new Map<string, number>();
    for (const [topic, count = this.#cluster.metadata.get(topic)?.leaders.length ?? 0] of wanted) {
      if (topic !== GROUPS_TOPIC) counts.set(topic, Math.max(count, counts.get(topic) ?? 0));
    }
    const groupPatterns = mergePatternInfo(subscriptions.values());
    return [...assign(subscriptions, counts)].map(([memberId, partitions]) => {
      return { memberId, memberAssignment: encodeAssignment({ partitions, groupPatterns }) };
    });
  }
}
