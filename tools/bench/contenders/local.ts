/** In one process: 10,000 wildcard subscriptions, and events spread over 1,000 topics that each match one. */
import eventemitter2 from 'eventemitter2';
import mqemitter from 'mqemitter';
import { EventAdmin } from 'patchbus';
import type { Contender, Payload } from '../contender.js';

const patterns = (wildcard: string): string[] => Array.from({ length: 10_000 }, (_, n) => `devices/${n}/${wildcard}`);
const TOPICS = Array.from({ length: 1000 }, (_, n) => `devices/${n * 10}/reading`);
const topicOf = ({ seq }: Payload): string => TOPICS[seq % TOPICS.length] as string;

export const eventAdmin: Contender = {
  async events(_, receive) {
    const events = new EventAdmin();
    for (const pattern of patterns('+')) events.subscribe(pattern, ({ properties }) => receive(properties as Payload));
    return (data) => events.postEvent(topicOf(data), data);
  },
};

/** mqemitter does less than EventAdmin: it does not copy the event, and a handler's exception reaches the caller. */
export const mqEmitter: Contender = {
  async events(_, receive) {
    const emitter = mqemitter();
    for (const pattern of patterns('+')) {
      emitter.on(pattern, ({ payload }, done) => {
        receive(payload);
        done();
      });
    }
    return (data) => void emitter.emit({ topic: topicOf(data), payload: data });
  },
};

/** Like mqemitter, eventemitter2 neither copies the event nor catches a handler's exception. */
export const eventEmitter2: Contender = {
  async events(_, receive) {
    const emitter = new eventemitter2.EventEmitter2({ wildcard: true, delimiter: '/' });
    for (const pattern of patterns('*')) emitter.on(pattern, receive);
    return (data) => void emitter.emit(topicOf(data), data);
  },
};
