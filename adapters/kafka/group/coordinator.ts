import type { Address } from '../../shared/network.js';
import type { Cluster } from '../client/cluster.js';
import { type Api, type ArgumentsOf, byTopic, flatten, keyOf, type ResponseOf } from '../client/requests.js';
import type { Socket } from '../client/socket.js';
import type { Position } from '../consumer/partition-state.js';
import { BrokerError, Code, checkCode, isRetriable } from '../errors.js';
import { encodeOffsetMetadata, type OffsetMetadata, parseOffsetMetadata } from './offset-metadata.js';

/** A committed offset, with what this library stores in its metadata. */
export type Commit = Position & OffsetMetadata;

export interface Generation {
  readonly id: number;
  readonly memberId: string;
}

const MOVED: readonly number[] = [Code.coordinatorLoading, Code.coordinatorNotAvailable, Code.notCoordinator];
const PARTITION_ERRORS: readonly number[] = [Code.unknownTopic, Code.topicDenied, Code.offsetMetadataTooLarge];

/** Sends requests to the coordinator of one consumer group, and finds it again whenever it moves. */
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

  /** Runs `work` with the coordinator's address. After a retriable error, looks the address up and runs it again. */
  withAddress<T>(work: (address: Address) => Promise<T>): Promise<T> {
    return this.#cluster.retry(async () => {
      try {
        this.#address ??= await this.#find();
        return await work(this.#address);
      } catch (error) {
        if (isRetriable(error)) this.#address = undefined;
        throw error;
      }
    }, this.#signal);
  }

  /** For requests that are answered at once. Retries if the coordinator has moved; the caller checks other codes. */
  call<A extends Api>(api: A, args: ArgumentsOf<A>): Promise<ResponseOf<A>> {
    return this.#withSocket(async (socket) => {
      const response = await socket.call(api, args);
      const { errorCode = Code.none } = response as { errorCode?: number };
      if (MOVED.includes(errorCode)) throw new BrokerError(errorCode);
      return response;
    });
  }

  async committed(): Promise<Commit[]> {
    const { errorCode, responses } = await this.call('OffsetFetch', { groupId: this.groupId, topics: [] });
    if (errorCode !== Code.groupNotFound) checkCode(errorCode);
    return flatten(responses)
      .filter((one) => one.errorCode === Code.none && Number(one.offset) >= 0)
      .map(({ topic, partition, offset, metadata }) => ({
        topic,
        partition,
        offset: Number(offset),
        ...parseOffsetMetadata(metadata),
      }));
  }

  /** Throws if the whole commit is refused. Returns the code for each partition that was refused by itself. */
  commit({ id, memberId }: Generation, commits: readonly Commit[]): Promise<Map<string, number>> {
    const topics = byTopic(
      commits.map((commit) => {
        const { topic, partition, offset } = commit;
        return { topic, partition, offset, metadata: encodeOffsetMetadata(commit) };
      }),
    );
    return this.#withSocket(async (socket) => {
      const request = { groupId: this.groupId, groupGenerationId: id, memberId, topics };
      const refused = new Map<string, number>();
      for (const one of flatten((await socket.call('OffsetCommit', request)).responses)) {
        if (PARTITION_ERRORS.includes(one.errorCode)) refused.set(keyOf(one), one.errorCode);
        else checkCode(one.errorCode);
      }
      return refused;
    });
  }

  #withSocket<T>(work: (socket: Socket) => Promise<T>): Promise<T> {
    return this.withAddress(async (address) => work(await this.#cluster.socket(address, 'groups')));
  }

  async #find(): Promise<Address> {
    const { groupId } = this;
    const { errorCode, coordinator } = await this.#cluster.metadataSocket.call('GroupCoordinator', { groupId });
    checkCode(errorCode);
    return coordinator;
  }
}
