import { keyOf, type Partition } from '../client/requests.js';
import type { PatternInfo, Subscription } from './consumer-protocol.js';

interface Member {
  readonly id: string;
  readonly subscription: Subscription;
  total: number;
}

interface Slot extends Partition {
  /** The member that reads it now, and the one that is to read it. */
  readonly owner: Member | undefined;
  target: Member | undefined;
}

/** One topic's partitions, and how many of them each subscribed member is to get. */
interface TopicPlan {
  readonly slots: Slot[];
  readonly load: Map<Member, number>;
}

/**
 * A cooperative sticky assignor. It balances each topic, and then the total, over the subscribed members, and moves as
 * few partitions as it can.
 *
 * A partition that must move is first assigned to no member. Its owner finishes its messages, commits and rejoins, and
 * only then does the new owner get it. So no message is handled twice, and the other partitions are not stopped.
 *
 * @param counts The number of partitions of each topic to assign.
 */
export function assign(
  subscriptions: ReadonlyMap<string, Subscription>,
  counts: ReadonlyMap<string, number>,
): Map<string, Partition[]> {
  const members = [...subscriptions].map(([id, subscription]) => ({ id, subscription, total: 0 }));
  members.sort((a, b) => b.subscription.owned.length - a.subscription.owned.length || (a.id < b.id ? -1 : 1));
  const owners = new Map(members.flatMap((member) => member.subscription.owned.map((one) => [keyOf(one), member])));
  const active = withoutStandbys(members);

  const plans = [...counts].map(([topic, count]): TopicPlan => {
    const subscribed = active.filter(({ subscription }) => subscription.topics.has(topic));
    const slots = Array.from({ length: count }, (_, partition) => {
      return { topic, partition, owner: owners.get(keyOf({ topic, partition })), target: undefined };
    });
    const plan: TopicPlan = { slots, load: new Map(subscribed.map((member) => [member, 0])) };
    for (const slot of slots) if (slot.owner && plan.load.has(slot.owner)) move(plan, slot, slot.owner);
    return plan;
  });
  for (const plan of plans) {
    for (const slot of plan.slots) if (!slot.target && plan.load.size > 0) move(plan, slot, leastLoaded(plan));
  }
  // Moving a partition away from a member that does not own it yet costs nothing, so try those first.
  while (balance(plans, ({ owner, target }) => owner !== target) || balance(plans, () => true));

  const assignments = new Map(members.map(({ id }): [string, Partition[]] => [id, []]));
  for (const { topic, partition, owner, target } of plans.flatMap(({ slots }) => slots)) {
    if (target && target === (owner ?? target)) assignments.get(target.id)?.push({ topic, partition });
  }
  return assignments;
}

/** Merges the members' entries into one for each pattern. Patterns that have begun come first. */
export function mergePatternInfo(subscriptions: Iterable<Subscription>): PatternInfo[] {
  const merged = new Map<string, PatternInfo>();
  for (const { patternInfo: info } of subscriptions) {
    if (!info) continue;
    const { begun, from } = merged.get(info.pattern) ?? info;
    merged.set(info.pattern, { ...info, begun: begun || info.begun, from: from === 'latest' ? info.from : from });
  }
  return [...merged.values()].sort((a, b) => Number(b.begun) - Number(a.begun));
}

/** If any member on a pattern is `exclusive`, keeps only the first member on that pattern. */
function withoutStandbys(members: readonly Member[]): Member[] {
  const patternOf = ({ subscription }: Member): string | undefined => subscription.patternInfo?.pattern;
  const exclusive = new Set(members.filter(({ subscription }) => subscription.exclusive).map(patternOf));
  const subscribed = members.filter(({ subscription }) => subscription.topics.size > 0);
  const first = new Map(subscribed.toReversed().map((member) => [patternOf(member), member]));
  return subscribed.filter((member) => !exclusive.has(patternOf(member)) || first.get(patternOf(member)) === member);
}

function move({ load }: TopicPlan, slot: Slot, to: Member): void {
  if (slot.target) {
    load.set(slot.target, (load.get(slot.target) as number) - 1);
    slot.target.total--;
  }
  load.set(to, (load.get(to) as number) + 1);
  to.total++;
  slot.target = to;
}

function leastLoaded({ load }: TopicPlan): Member {
  let best: [Member, number] | undefined;
  for (const entry of load) if (!best || (entry[1] - best[1] || entry[0].total - best[0].total) < 0) best = entry;
  return best?.[0] as Member;
}

/** Moves each movable partition whose move makes the load more even, and returns whether any moved. */
function balance(plans: readonly TopicPlan[], movable: (slot: Slot) => boolean): boolean {
  let moved = false;
  for (const plan of plans) {
    for (const slot of plan.slots) {
      if (!slot.target || !movable(slot)) continue;
      const best = leastLoaded(plan);
      const gap = (plan.load.get(slot.target) as number) - (plan.load.get(best) as number);
      if (gap < 1 || (gap === 1 && slot.target.total - best.total < 2)) continue;
      move(plan, slot, best);
      moved = true;
    }
  }
  return moved;
}
