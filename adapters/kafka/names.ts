/** Maps channels to topics and back. `levels` is the option `topicLevels`. */
import { CONTROL_PREFIX, hasWildcard, isInternal, patternLevels, quote } from '../../src/core/adapter/index.js';

export const REPLY_TOPIC = '_patchbus.replies';
export const CONTROL_TOPIC = '_patchbus.control';
/** Holds no messages. A group lists its patterns in the metadata of an offset on it: see pattern-registry.ts. */
export const GROUPS_TOPIC = '_patchbus.groups';

export const MAX_TOPIC_LENGTH = 249;
const LEVEL = /^(?:[\w-]+|[+*#])$/;
const SIMPLE_CHANNEL = /^[\w-]+(?:\/[\w-]+)*$/;
const KAFKA_INTERNAL_TOPICS: readonly string[] = [
  '__consumer_offsets',
  '__transaction_state',
  '__share_group_state',
  '__cluster_metadata',
];
/** The topics that Kafka, this library, Confluent's tools and a schema registry use internally. */
const SYSTEM_TOPIC = /^(?:__|_patchbus\.|_confluent|_schemas$)/;

export const isLibraryTopic = (topic: string): boolean => topic.startsWith('_patchbus.');
export const isKafkaInternal = (topic: string): boolean => KAFKA_INTERNAL_TOPICS.includes(topic);
export const channelOf = (topic: string): string => topic.replaceAll('.', '/');

export function topicOf(channel: string, levels: number | undefined): string {
  if (isInternal(channel)) return channel.startsWith(CONTROL_PREFIX) ? CONTROL_TOPIC : REPLY_TOPIC;
  return levels === undefined ? channel.replaceAll('/', '.') : channel.split('/', levels).join('.');
}

/** The pattern, with "/" in place of ".", for the topics that can hold a channel which `pattern` matches. */
export function topicPatternOf(pattern: string, levels: number | undefined): string {
  if (isInternal(pattern)) return channelOf(topicOf(pattern, levels));
  return patternLevels(pattern).slice(0, levels).join('/');
}

/** The one topic that a topic pattern names, or `undefined` if it has a wildcard. */
export function literalTopicOf(topicPattern: string): string | undefined {
  return hasWildcard(topicPattern) ? undefined : topicPattern.replaceAll('/', '.');
}

/** Like MQTT's `$SYS`, a system topic is matched only by a pattern whose first level is not a wildcard. */
export function isHiddenFrom(topicPattern: string, topic: string): boolean {
  return SYSTEM_TOPIC.test(topic) && /^[+#]/.test(topicPattern);
}

export function checkName(name: string, levels: number | undefined): string | undefined {
  if (name.length <= MAX_TOPIC_LENGTH && name[0] !== '_' && SIMPLE_CHANNEL.test(name)) return undefined;
  const inTopic = name.split('/', levels);
  const topic = inTopic.join('.');
  if (!inTopic.every((level) => LEVEL.test(level))) {
    const which = levels === undefined ? 'levels' : `the first ${levels} level(s)`;
    return `${which} may hold only letters, digits, "_" and "-", and none may be empty`;
  }
  if (topic.length > MAX_TOPIC_LENGTH) {
    return `a topic's name may have at most ${MAX_TOPIC_LENGTH} characters; "topicLevels" keeps later levels out of it`;
  }
  return isKafkaInternal(topic) ? `the topic ${quote(topic)} is Kafka's own` : undefined;
}
