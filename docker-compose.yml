# `docker compose up` replays the demo market. `PIPELINE=live docker compose up` runs deploy/sites on live prices.
# Grafana is at http://127.0.0.1:3000, user admin: `docker compose exec grafana cat /secrets/grafana-password`.
# See docs/deployment.md.
services:
  pipeline:
    extends:
      file: deploy/pipelines.yml
      service: ${PIPELINE:-demo}
    build: .
    init: true
    cap_drop: [ALL]
    environment:
      TIDEWATT_BROKER: kafka:29092
      TIDEWATT_INFLUX_URL: http://influxdb:8086
      TIDEWATT_INFLUX_DATABASE: tidewatt
      TIDEWATT_INFLUX_TOKEN_FILE: /secrets/influx-token
    volumes:
      - ./deploy/sites:/sites:ro
      - pipeline:/var/lib/tidewatt
      - secrets:/secrets:ro
    depends_on:
      kafka: {condition: service_healthy}
      influxdb: {condition: service_healthy}

  kafka:
    image: apache/kafka:4.3.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: STACK://:29092,HOST://:9092,CONTROLLER://localhost:29093
      KAFKA_ADVERTISED_LISTENERS: STACK://kafka:29092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: STACK:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:29093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_SHARE_COORDINATOR_STATE_TOPIC_MIN_ISR: 1
    ports:
      - 127.0.0.1:9092:9092
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:29092"]
      interval: 15s
      timeout: 30s
      start_period: 2m

  influxdb:
    image: influxdb:2.9.1
    restart: unless-stopped
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: tidewatt
      DOCKER_INFLUXDB_INIT_BUCKET: tidewatt
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD_FILE: /secrets/influx-password
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN_FILE: /secrets/influx-token
      INFLUXD_REPORTING_DISABLED: "true"
    ports:
      - 127.0.0.1:8086:8086
    volumes:
      - influxdb:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2
      - secrets:/secrets:ro
    depends_on:
      secrets: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, influx, ping, --host, "http://127.0.0.1:8086"]
      interval: 10s
      timeout: 5s
      start_period: 1m

  grafana:
    image: grafana/grafana:13.2.3
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /secrets/grafana-password
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/tidewatt/dashboards/site.json
      TIDEWATT_INFLUX_URL: http://influxdb:8086
      TIDEWATT_INFLUX_DATABASE: tidewatt
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/tidewatt/dashboards:ro
      - grafana:/var/lib/grafana
      - secrets:/secrets:ro
    depends_on:
      influxdb: {condition: service_healthy}
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      timeout: 5s
      start_period: 1m

  # Runs once, so that the stack needs no set-up and has no default password. Any image with a shell would do.
  secrets:
    image: influxdb:2.9.1
    entrypoint: [sh, /make-secrets.sh, /secrets]
    command: []
    network_mode: none
    environment:
      INFLUX_TOKEN: ${INFLUX_TOKEN:-}
      INFLUX_PASSWORD: ${INFLUX_PASSWORD:-}
      GRAFANA_PASSWORD: ${GRAFANA_PASSWORD:-}
    volumes:
      - ./deploy/make-secrets.sh:/make-secrets.sh:ro
      - secrets:/secrets

volumes:
  grafana:
  influxdb:
  influxdb-config:
  kafka:
  pipeline:
  secrets:
