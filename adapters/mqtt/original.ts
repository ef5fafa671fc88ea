import { ID_HEADER, KEY_HEADER, type OriginalMessage } from '../../src/core/adapter/index.js';
import { type Properties, userPropertiesOf } from './codec/user-properties.js';

export const PROTOCOL = 'mqtt';

/** What a copy needs of a received MQTT 5 message. */
export interface ReceivedPublish {
  readonly properties: Properties;
  readonly payload: Buffer | string;
}

/** A class, so that a received message costs no closure. */
export class MqttOriginal implements OriginalMessage {
  readonly protocol = PROTOCOL;
  readonly message: ReceivedPublish;

  constructor(message: ReceivedPublish) {
    this.message = message;
  }

  untranslated(): string[] {
    const { properties } = this.message;
    const lost: string[] = [];
    // A relay gives a patchbus request a new expiry, from its timeout.
    const isRequest = properties.userProperties?.['patchbus-request'] !== undefined;
    if (properties.messageExpiryInterval !== undefined && !isRequest) lost.push('message expiry');
    // A content type says the same, and more.
    if (properties.payloadFormatIndicator && !properties.contentType) lost.push('payload format indicator');
    for (const header of [ID_HEADER, KEY_HEADER]) {
      const count = userPropertiesOf(properties).filter(([name]) => name === header).length;
      if (count > 1) lost.push(`all but the last "${header}"`);
    }
    return lost;
  }
}
