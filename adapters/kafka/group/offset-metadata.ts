/** What this library stores with a committed offset. Members of other versions read it by key, and skip unknown keys. */

export interface OffsetMetadata {
  /** The patterns that the offset was committed for. Empty if a third-party client committed it. */
  readonly patterns: readonly string[];
  readonly topicId: string | undefined;
  /** See {@link encodeCounts}. */
  readonly deliveries?: string | undefined;
}

/** A broker's `offset.metadata.max.bytes` is 4096 by default, and the pattern must fit too. */
const MAX_COUNTS_LENGTH = 2500;
/** More than any `prefetch`. */
const MAX_COUNTED = 100_000;

export function encodeOffsetMetadata({ patterns, topicId, deliveries }: OffsetMetadata): string {
  return JSON.stringify({ patchbus: patterns, topicId, deliveries });
}

export function parseOffsetMetadata(metadata: string | null): OffsetMetadata {
  const textOf = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);
  try {
    const { patchbus, topicId, deliveries } = JSON.parse(metadata ?? '');
    const patterns = (patchbus as unknown[]).filter((pattern) => typeof pattern === 'string');
    return { patterns, topicId: textOf(topicId), deliveries: textOf(deliveries) };
  } catch {
    return { patterns: [], topicId: undefined };
  }
}

/**
 * Writes the delivery counts of the offsets from `from` on, as runs of `gap:length:count`. A gap counts from the end of
 * the run before, or from 0. Runs that do not fit are left out, so the oldest messages are always counted.
 */
export function encodeCounts(counts: ReadonlyMap<number, number>, from: number): string | undefined {
  const runs: [gap: number, length: number, count: number][] = [];
  let end = 0;
  for (const [offset, count] of [...counts].filter(([offset]) => offset >= from).sort(([a], [b]) => a - b)) {
    const last = runs.at(-1);
    if (last && offset === end && count === last[2]) last[1]++;
    else runs.push([offset - end, 1, count]);
    end = offset + 1;
  }
  const text = runs.map((run) => run.join(':')).join();
  return text.length > MAX_COUNTS_LENGTH ? text.slice(0, text.lastIndexOf(',', MAX_COUNTS_LENGTH)) : text || undefined;
}

/** Returns the counts by offset. */
export function parseCounts(text: string | undefined): Map<number, number> {
  const counts = new Map<number, number>();
  let offset = 0;
  for (const [, gap, length, count] of text?.matchAll(/(\d{1,15}):(\d{1,9}):(\d{1,9})/g) ?? []) {
    offset += Number(gap);
    for (let left = Number(length); left > 0 && counts.size < MAX_COUNTED; left--) counts.set(offset++, Number(count));
  }
  return counts;
}
