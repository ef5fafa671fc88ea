/** Which topic carries which channel. `levels` is the option `topicLevels`. */
import { CONTROL_PREFIX, hasWildcard, isInternal, patternLevels, quote } from '../../src/core/adapter/index.js';

export const REPLY_TOPIC = '_patchbus.replies';
export const CONTROL_TOPIC = '_patchbus.control';
/** Stays empty. Offsets need a topic, and this one holds a group's note of its patterns. */
export const GROUPS_TOPIC = '_patchbus.groups';

export const MAX_TOPIC_LENGTH = 249;
const LEVEL = /^(?:[\w-]+|[+*#])$/;
const PLAIN = /^[\w-]+(?:\/[\w-]+)*$/;
const KAFKAS_OWN: readonly string[] = [
  '__consumer_offsets',
  '__transaction_state',
  '__share_group_state',
  '__cluster_metadata',
];
/** The names that Kafka, this library and the usual companions of a cluster keep for themselves. */
const HOUSEKEEPING = /^(?:__|_patchbus\.|_confluent|_schemas$)/;

export const isLibraryTopic = (topic: string): boolean => topic.startsWith('_patchbus.');
export const isKafkasOwn = (topic: string): boolean => KAFKAS_OWN.includes(topic);
export const channelOf = (topic: string): string => topic.replaceAll('.', '/');

export function topicOf(channel: string, levels: number | undefined): string {
  if (isInternal(channel)) return channel.startsWith(CONTROL_PREFIX) ? CONTROL_TOPIC : REPLY_TOPIC;
  return levels === undefined ? channel.replaceAll('/', '.') : channel.split('/', levels).join('.');
}

/** Matches, in a channel's spelling, the topics that may hold what `pattern` matches. */
export function topicPatternOf(pattern: string, levels: number | undefined): string {
  if (isInternal(pattern)) return channelOf(topicOf(pattern, levels));
  return patternLevels(pattern).slice(0, levels).join('/');
}

/** The one topic that a topic pattern names, unless it has a wildcard. */
export function soleTopicOf(topicPattern: string): string | undefined {
  return hasWildcard(topicPattern) ? undefined : topicPattern.replaceAll('/', '.');
}

/** As MQTT's `$SYS`, such a topic is read only by a pattern that spells out its first level. */
export function isHiddenFrom(topicPattern: string, topic: string): boolean {
  return HOUSEKEEPING.test(topic) && /^[+#]/.test(topicPattern);
}

export function whyNotCarried(name: string, levels: number | undefined): string | undefined {
  if (name.length <= MAX_TOPIC_LENGTH && name[0] !== '_' && PLAIN.test(name)) return undefined;
  const inTopic = name.split('/', levels);
  const topic = inTopic.join('.');
  if (!inTopic.every((level) => LEVEL.test(level))) {
    const which = levels === undefined ? 'levels' : `the first ${levels} level(s)`;
    return `${which} may hold only letters, digits, "_" and "-", and none may be empty`;
  }
  if (topic.length > MAX_TOPIC_LENGTH) {
    return `a topic's name may have at most ${MAX_TOPIC_LENGTH} characters; "topicLevels" keeps later levels out of it`;
  }
  return isKafkasOwn(topic) ? `the topic ${quote(topic)} is Kafka's own` : undefined;
}
