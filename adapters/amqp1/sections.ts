/** The sections of an AMQP message, as rhea's reader gives them. */
import type { Typed } from './client-internals.js';

/** In the order that they have in a message. A section's descriptor is a number or a symbol. */
const SECTIONS = {
  header: [0x70, 'amqp:header:list'],
  deliveryAnnotations: [0x71, 'amqp:delivery-annotations:map'],
  annotations: [0x72, 'amqp:message-annotations:map'],
  properties: [0x73, 'amqp:properties:list'],
  headers: [0x74, 'amqp:application-properties:map'],
  data: [0x75, 'amqp:data:binary'],
  sequence: [0x76, 'amqp:amqp-sequence:list'],
  value: [0x77, 'amqp:amqp-value:*'],
  footer: [0x78, 'amqp:footer:map'],
} as const;

export type SectionName = keyof typeof SECTIONS;
export type FindSections = (name: SectionName) => Typed[];

const NAMES = new Map<unknown, SectionName>(
  Object.entries(SECTIONS).flatMap(([name, descriptors]) => descriptors.map((one) => [one, name as SectionName])),
);

/** The positions of the fields in the header section. */
export const Header = { durable: 0, priority: 1, ttl: 2, deliveryCount: 4 } as const;

/** The positions of the fields in the properties section. */
export const Field = {
  messageId: 0,
  userId: 1,
  to: 2,
  subject: 3,
  replyTo: 4,
  correlationId: 5,
  contentType: 6,
  contentEncoding: 7,
  absoluteExpiryTime: 8,
  creationTime: 9,
  groupId: 10,
  groupSequence: 11,
  replyToGroupId: 12,
} as const;

export const codeOf = (name: SectionName): number => SECTIONS[name][0];
export const nameOf = ({ descriptor }: { descriptor?: Typed | undefined }): SectionName | undefined =>
  NAMES.get(descriptor?.value);
export const isBody = (name: SectionName | undefined): boolean =>
  name === 'data' || name === 'sequence' || name === 'value';

export function finderOf(sections: readonly Typed[]): FindSections {
  return (name) => sections.filter((section) => nameOf(section) === name);
}

export function fieldsOf(find: FindSections, name: 'header' | 'properties'): (Typed | undefined)[] {
  return (find(name)[0]?.value ?? []) as Typed[];
}
