export { type Artemis, type ArtemisOptions, startArtemis } from './artemis.js';
export type { Broker, BrokerOptions, Users } from './broker.js';
export { type Authority, type Certificates, certificates, type Identity, type TlsOptions } from './certificates.js';
export { temporaryFolder } from './cleanup.js';
export { type Kafka, type KafkaOptions, startKafka } from './kafka.js';
export { type Mosquitto, type MosquittoOptions, startMosquitto } from './mosquitto.js';
export {
  type Direction,
  type ProxyTarget,
  type StallOptions,
  startProxy,
  type TcpProxy,
  type Watcher,
} from './proxy.js';
export { type RabbitMq, type RabbitMqOptions, startRabbitMq } from './rabbitmq.js';
export { requireTools, type Tool, toolPath } from './tools.js';
