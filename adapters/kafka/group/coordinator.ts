import type { Cluster } from '../client/cluster.js';
import {
  type Address,
  type Api,
  type ArgumentsOf,
  byTopic,
  flatten,
  keyOf,
  type ResponseOf,
} from '../client/requests.js';
import type { Socket } from '../client/socket.js';
import type { Position } from '../consumer/partition-state.js';
import { BrokerError, Code, check, isTransient } from '../errors.js';

/** A committed offset, with the note that this library keeps beside it. */
export interface Commit extends Position {
  /** The patterns on whose behalf it was committed. None, if another client did it. */
  readonly patterns: readonly string[];
}

export interface Generation {
  readonly id: number;
  readonly memberId: string;
}

const MOVED: readonly number[] = [Code.coordinatorLoading, Code.coordinatorNotAvailable, Code.notCoordinator];
const OF_ONE_PARTITION: readonly number[] = [Code.unknownTopic, Code.topicDenied, Code.noteTooLarge];

/** The broker that keeps one consumer group. It is found again whenever it moves. */
export class Coordinator {
  readonly groupId: string;
  readonly #cluster: Cluster;
  readonly #signal: AbortSignal;
  #address: Address | undefined;

  constructor(cluster: Cluster, groupId: string, signal: AbortSignal) {
    this.groupId = groupId;
    this.#cluster = cluster;
    this.#signal = signal;
  }

  /** Runs `work` with the coordinator's address, and again if it fails for a passing reason. */
  reach<T>(work: (address: Address) => Promise<T>): Promise<T> {
    return this.#cluster.persist(async () => {
      try {
        this.#address ??= await this.#find();
        return await work(this.#address);
      } catch (error) {
        if (isTransient(error)) this.#address = undefined;
        throw error;
      }
    }, this.#signal);
  }

  /** For a request that is answered at once. Error codes other than a move are the caller's business. */
  call<A extends Api>(api: A, args: ArgumentsOf<A>): Promise<ResponseOf<A>> {
    return this.#prompt(async (socket) => {
      const response = await socket.call(api, args);
      const { errorCode = Code.none } = response as { errorCode?: number };
      if (MOVED.includes(errorCode)) throw new BrokerError(errorCode);
      return response;
    });
  }

  async committed(): Promise<Commit[]> {
    const { errorCode, responses } = await this.call('OffsetFetch', { groupId: this.groupId, topics: [] });
    if (errorCode !== Code.groupNotFound) check(errorCode);
    return flatten(responses)
      .filter((one) => one.errorCode === Code.none && Number(one.offset) >= 0)
      .map(({ topic, partition, offset, metadata }) => ({
        topic,
        partition,
        offset: Number(offset),
        ...readNote(metadata),
      }));
  }

  /** Throws if the group refuses the member. Returns the keys of the partitions that were refused alone. */
  commit({ id, memberId }: Generation, commits: readonly Commit[]): Promise<Set<string>> {
    const topics = byTopic(
      commits.map(({ topic, partition, offset, patterns, topicId }) => {
        return { topic, partition, offset, metadata: JSON.stringify({ patchbus: patterns, topicId }) };
      }),
    );
    return this.#prompt(async (socket) => {
      const request = { groupId: this.groupId, groupGenerationId: id, memberId, topics };
      const refusals = new Set<string>();
      for (const one of flatten((await socket.call('OffsetCommit', request)).responses)) {
        if (OF_ONE_PARTITION.includes(one.errorCode)) refusals.add(keyOf(one));
        else check(one.errorCode);
      }
      return refusals;
    });
  }

  #prompt<T>(work: (socket: Socket) => Promise<T>): Promise<T> {
    return this.reach(async (address) => work(await this.#cluster.socket(address, 'groups')));
  }

  async #find(): Promise<Address> {
    const { errorCode, coordinator } = await this.#cluster.guide.call('GroupCoordinator', { groupId: this.groupId });
    check(errorCode);
    return coordinator;
  }
}

function readNote(metadata: string | null): Pick<Commit, 'patterns' | 'topicId'> {
  try {
    const { patchbus, topicId } = JSON.parse(metadata ?? '');
    const patterns = (patchbus as unknown[]).filter((pattern) => typeof pattern === 'string');
    return { patterns, topicId: typeof topicId === 'string' ? topicId : undefined };
  } catch {
    return { patterns: [], topicId: undefined };
  }
}
