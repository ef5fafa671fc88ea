# Brokers to develop against, reachable from this machine only: docker compose up -d [mosquitto] [rabbitmq] [kafka] [artemis]
services:
  # mqtt://127.0.0.1:1883
  mosquitto:
    image: eclipse-mosquitto:2.0.22
    ports:
      - "127.0.0.1:${PATCHBUS_MOSQUITTO_PORT:-1883}:1883"
    volumes:
      - ./tools/docker/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data

  # amqp://guest:guest@127.0.0.1:5672
  rabbitmq:
    image: rabbitmq:4.1.4-alpine
    # The data is filed under the host name, so a new container with a random one would start empty.
    hostname: rabbitmq
    ports:
      - "127.0.0.1:${PATCHBUS_RABBITMQ_PORT:-5672}:5672"
    volumes:
      - ./tools/docker/rabbitmq.conf:/etc/rabbitmq/conf.d/20-patchbus.conf:ro
      - rabbitmq:/var/lib/rabbitmq

  # kafka://127.0.0.1:9092
  kafka:
    image: apache/kafka:4.1.0
    ports:
      - "127.0.0.1:${PATCHBUS_KAFKA_PORT:-9092}:9092"
    volumes:
      - kafka:/var/lib/kafka/data
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # The broker cannot reach itself at the published address, so it has a listener of its own.
      KAFKA_LISTENERS: CLIENT://:9092,INTERNAL://127.0.0.1:9094,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: CLIENT://127.0.0.1:${PATCHBUS_KAFKA_PORT:-9092},INTERNAL://127.0.0.1:9094
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CLIENT:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      # One node has no replica to recover from, so it writes to disk before it acknowledges.
      KAFKA_LOG_FLUSH_INTERVAL_MESSAGES: "1"

  # amqp1://127.0.0.1:61616. JMS and MQTT clients use the same port.
  artemis:
    image: apache/artemis:2.57.0
    ports:
      - "127.0.0.1:${PATCHBUS_ARTEMIS_PORT:-61616}:61616"
    volumes:
      - ./tools/docker/artemis.properties:/var/lib/artemis-instance/etc-override/broker.properties:ro
      - artemis:/var/lib/artemis-instance
    environment:
      ANONYMOUS_LOGIN: "true"

volumes:
  artemis:
  mosquitto:
  rabbitmq:
  kafka:
