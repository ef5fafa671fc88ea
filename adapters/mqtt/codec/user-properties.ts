/** User properties are a list on the wire. `message.native` has them as MQTT.js does: an object, with arrays for repeats. */
import type { IPublishPacket } from 'mqtt';

export type Properties = NonNullable<IPublishPacket['properties']>;
export type UserProperty = readonly [name: string, value: string];

/** The list, for the few messages whose object loses its order: a name repeats, or is a number and so sorts first. */
const lists = new WeakMap<object, UserProperty[]>();

export function addUserProperty(properties: Properties, name: string, value: string): void {
  properties.userProperties ??= Object.create(null) as Record<string, string>;
  const byName = properties.userProperties;
  const earlier = byName[name];
  const first = name.charCodeAt(0);
  let list = lists.get(byName);
  if (!list && (earlier !== undefined || (first >= 0x30 && first <= 0x39))) {
    list = Object.entries(byName as Record<string, string>);
    lists.set(byName, list);
  }
  list?.push([name, value]);
  if (Array.isArray(earlier)) earlier.push(value);
  else byName[name] = earlier === undefined ? value : [earlier, value];
}

/** Every user property of a received message, in the order in which it was sent. */
export function userPropertiesOf({ userProperties }: Properties): readonly UserProperty[] {
  if (!userProperties) return [];
  const list = lists.get(userProperties);
  if (list) return list;
  const entries: UserProperty[] = [];
  for (const name in userProperties) entries.push([name, userProperties[name] as string]);
  return entries;
}
