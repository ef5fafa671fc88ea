import { keyOf, type Partition } from '../client/requests.js';
import type { Claim, Subscription } from './consumer-protocol.js';

interface Member {
  readonly id: string;
  readonly subscription: Subscription;
  total: number;
}

interface Seat extends Partition {
  readonly owner: Member | undefined;
  holder: Member | undefined;
}

/** One topic's partitions, and how many of them each member that wants it holds. */
interface Table {
  readonly seats: Seat[];
  readonly held: Map<Member, number>;
}

/**
 * Spreads each topic, and then the whole, evenly over the members that want it, and moves as little as it can.
 *
 * A partition that must move goes to nobody at first. Its owner finishes what it has begun, commits and joins again,
 * and only then does the new one get it. So no message is handled twice, and all other partitions flow meanwhile.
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

  const tables = [...counts].map(([topic, count]): Table => {
    const wanting = active.filter(({ subscription }) => subscription.topics.has(topic));
    const seats = Array.from({ length: count }, (_, partition) => {
      return { topic, partition, owner: owners.get(keyOf({ topic, partition })), holder: undefined };
    });
    const table: Table = { seats, held: new Map(wanting.map((member) => [member, 0])) };
    for (const seat of seats) if (seat.owner && table.held.has(seat.owner)) move(table, seat, seat.owner);
    return table;
  });
  for (const table of tables) {
    for (const seat of table.seats) if (!seat.holder && table.held.size > 0) move(table, seat, leastBusy(table));
  }
  // Moving a partition that has no owner costs nothing, so those go first.
  while (level(tables, ({ owner, holder }) => owner !== holder) || level(tables, () => true));

  const shares = new Map(members.map(({ id }): [string, Partition[]] => [id, []]));
  for (const { topic, partition, owner, holder } of tables.flatMap(({ seats }) => seats)) {
    if (holder && holder === (owner ?? holder)) shares.get(holder.id)?.push({ topic, partition });
  }
  return shares;
}

/** One claim for each pattern, those that have begun first. */
export function mergeClaims(subscriptions: Iterable<Subscription>): Claim[] {
  const claims = new Map<string, Claim>();
  for (const { claim } of subscriptions) {
    if (!claim) continue;
    const { begun, from } = claims.get(claim.pattern) ?? claim;
    claims.set(claim.pattern, { ...claim, begun: begun || claim.begun, from: from === 'latest' ? claim.from : from });
  }
  return [...claims.values()].sort((a, b) => Number(b.begun) - Number(a.begun));
}

/** Of the members on a pattern for which one asks to be `exclusive`, only the first stays. */
function withoutStandbys(members: readonly Member[]): Member[] {
  const patternOf = ({ subscription }: Member): string | undefined => subscription.claim?.pattern;
  const exclusive = new Set(members.filter(({ subscription }) => subscription.exclusive).map(patternOf));
  const wanting = members.filter(({ subscription }) => subscription.topics.size > 0);
  const first = new Map(wanting.toReversed().map((member) => [patternOf(member), member]));
  return wanting.filter((member) => !exclusive.has(patternOf(member)) || first.get(patternOf(member)) === member);
}

function move({ held }: Table, seat: Seat, to: Member): void {
  if (seat.holder) {
    held.set(seat.holder, (held.get(seat.holder) as number) - 1);
    seat.holder.total--;
  }
  held.set(to, (held.get(to) as number) + 1);
  to.total++;
  seat.holder = to;
}

function leastBusy({ held }: Table): Member {
  let best: [Member, number] | undefined;
  for (const entry of held) if (!best || (entry[1] - best[1] || entry[0].total - best[0].total) < 0) best = entry;
  return best?.[0] as Member;
}

/** Moves those of the movable seats that make the load more even, and says whether there were any. */
function level(tables: readonly Table[], movable: (seat: Seat) => boolean): boolean {
  let moved = false;
  for (const table of tables) {
    for (const seat of table.seats) {
      if (!seat.holder || !movable(seat)) continue;
      const best = leastBusy(table);
      const gap = (table.held.get(seat.holder) as number) - (table.held.get(best) as number);
      if (gap < 1 || (gap === 1 && seat.holder.total - best.total < 2)) continue;
      move(table, seat, best);
      moved = true;
    }
  }
  return moved;
}
