import { deferred, onAbort, sleep } from '../../../src/core/adapter/index.js';
import type { Cluster } from '../client/cluster.js';
import type { Joined } from '../client/requests.js';
import type { Socket } from '../client/socket.js';
import { Code, check, hasErrorCode } from '../errors.js';
import { GROUPS_TOPIC } from '../names.js';
import { assign, mergeClaims } from './assignor.js';
import {
  type Assignment,
  decodeAssignment,
  decodeSubscription,
  encodeAssignment,
  encodeSubscription,
  type Subscription,
} from './consumer-protocol.js';
import type { Coordinator, Generation } from './coordinator.js';

/** Offered beside our own, so that the Java client and librdkafka can share a group with us. */
const STOCK_ASSIGNORS = ['range', 'roundrobin'];
/** A join lasts until the slowest member has come, and the Java client may take five minutes. */
const MAX_JOIN_WAIT = 310_000;

export interface Participant {
  /** Both are called before each join, in this order. */
  prepare(): Promise<void>;
  subscription(): Subscription;
  /** The next join waits for it. If it rejects because a rebalance has begun, it is called again after that. */
  assigned(assignment: Assignment, generation: Generation): Promise<void>;
  /** The member has left, or the coordinator does not know the id that it had on an earlier connection. */
  forgotten(): void;
  /** The membership is over. */
  failed(cause: unknown): void;
}

/** Outlives a connection: a member that comes back under its id need not wait for its old self to time out. */
export interface MemberMemo {
  memberId?: string | undefined;
}

const REBALANCING: readonly number[] = [Code.rebalanceInProgress, Code.illegalGeneration];
export const isRebalancing = (error: unknown): boolean => hasErrorCode(error, ...REBALANCING);

/** One member's side of Kafka's classic group protocol. Its heartbeats depend on no handler. */
export class Membership {
  /** Absent until the first join is through. */
  generation: Generation | undefined;
  readonly #cluster: Cluster;
  readonly #coordinator: Coordinator;
  readonly #memo: MemberMemo;
  readonly #participant: Participant;
  readonly #scope: AbortController;
  #summons = deferred();
  #joining = false;
  /** The request for a member id. The coordinator holds up rebalances for an id that neither joins nor leaves. */
  #enrolling: Promise<unknown> | undefined;

  constructor(cluster: Cluster, coordinator: Coordinator, memo: MemberMemo, participant: Participant) {
    this.#cluster = cluster;
    this.#coordinator = coordinator;
    this.#memo = memo;
    this.#participant = participant;
    this.#scope = cluster.scope();
    onAbort(this.#scope.signal, () => this.rejoin());
  }

  start(): void {
    const fail = (cause: unknown): void => void (this.#scope.signal.aborted || this.#participant.failed(cause));
    this.#attend().catch(fail);
    this.#beat().catch(fail);
  }

  /** Starts a rebalance, or another after the one under way. */
  rejoin(): void {
    this.#summons.resolve();
  }

  /** It never rejects: a member that fails to leave times out. */
  async leave(): Promise<void> {
    await this.#enrolling?.catch(() => {});
    this.#scope.abort();
    const { memberId } = this.#memo;
    if (this.#cluster.signal.aborted) return;
    this.#forget();
    if (memberId === undefined) return;
    await this.#coordinator.call('LeaveGroup', { groupId: this.#coordinator.groupId, memberId }).catch(() => {});
  }

  #forget(): void {
    this.#memo.memberId = undefined;
    this.#participant.forgotten();
  }

  async #attend(): Promise<void> {
    const { signal } = this.#scope;
    while (!signal.aborted) {
      try {
        await this.#participant.prepare();
        // Whatever asked for a rebalance up to here is part of this one.
        this.#summons = deferred();
        if (signal.aborted) return;
        const assignment = await this.#rebalance(this.#participant.subscription());
        await this.#participant.assigned(assignment, this.generation as Generation);
        await this.#summons.promise;
      } catch (error) {
        if (hasErrorCode(error, Code.unknownMember) && !this.generation) this.#forget();
        else if (!isRebalancing(error)) throw error;
      }
    }
  }

  async #beat(): Promise<void> {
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
      else check(errorCode);
    }
  }

  /** On a socket of its own, since the coordinator answers only when all members have come. */
  async #rebalance(subscription: Subscription): Promise<Assignment> {
    this.#joining = true;
    try {
      return await this.#coordinator.reach(async (address) => {
        const socket = await this.#cluster.dial(address, this.#scope.signal);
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

  async #join(socket: Socket, subscription: Subscription): Promise<Joined> {
    const { sessionTimeout } = this.#cluster.settings;
    const metadata = encodeSubscription(subscription);
    const names = subscription.exclusive ? ['patchbus'] : ['patchbus', ...STOCK_ASSIGNORS];
    const terms = {
      groupId: this.#coordinator.groupId,
      sessionTimeout,
      rebalanceTimeout: sessionTimeout,
      protocolType: 'consumer',
      groupProtocols: names.map((name) => ({ name, metadata })),
    } as const;
    const join = async (): Promise<Joined> => {
      const joined = await socket.call('JoinGroup', { ...terms, memberId: this.#memo.memberId ?? '' }, MAX_JOIN_WAIT);
      if (joined.errorCode === Code.none || joined.errorCode === Code.memberIdRequired) {
        this.#memo.memberId = joined.memberId;
      }
      return joined;
    };
    const first = join();
    if (this.#memo.memberId === undefined) this.#enrolling = first;
    const joined = (await first).errorCode === Code.memberIdRequired ? await join() : await first;
    check(joined.errorCode);
    this.generation = { id: joined.generationId, memberId: joined.memberId };
    return joined;
  }

  async #sync(socket: Socket, joined: Joined): Promise<Assignment> {
    const { generationId, memberId } = joined;
    const groupAssignment = joined.leaderId === memberId ? await this.#lead(joined) : [];
    const request = { groupId: this.#coordinator.groupId, generationId, memberId, groupAssignment };
    const { errorCode, memberAssignment } = await socket.call('SyncGroup', request, MAX_JOIN_WAIT);
    check(errorCode);
    return decodeAssignment(memberAssignment);
  }

  async #lead({ members }: Joined): Promise<{ memberId: string; memberAssignment: Buffer }[]> {
    const subscriptions = new Map(members.map((one) => [one.memberId, decodeSubscription(one.memberMetadata)]));
    const wanted = [...subscriptions.values()].flatMap(({ topics }) => [...topics]);
    await this.#cluster.metadata.refresh(wanted.filter(([, count]) => count === undefined).map(([topic]) => topic));
    const counts = new Map<string, number>();
    for (const [topic, count = this.#cluster.metadata.get(topic)?.leaders.length ?? 0] of wanted) {
      if (topic !== GROUPS_TOPIC) counts.set(topic, Math.max(count, counts.get(topic) ?? 0));
    }
    const claims = mergeClaims(subscriptions.values());
    return [...assign(subscriptions, counts)].map(([memberId, partitions]) => {
      return { memberId, memberAssignment: encodeAssignment({ partitions, claims }) };
    });
  }
}
