# airobe init deploy --sites house-1,house-2 --simulated
# docker compose --env-file deploy/.env --profile simulated up -d
#
# docs/deployment.md has the rest. The folder that `airobe init` wrote holds every secret and setting.

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 10m, max-file: "3" }

x-locked-down: &locked-down
  <<: *service
  read_only: true
  cap_drop: [ALL]
  tmpfs: [/tmp]

x-daemon: &daemon
  <<: *locked-down
  user: ${AIROBE_USER:?run airobe init DIR and pass --env-file DIR/.env}
  init: true
  stop_grace_period: 30s
  # Not on InfluxDB: control goes on without it.
  depends_on:
    mosquitto: { condition: service_healthy }

x-simulated: &simulated
  <<: *daemon
  profiles: [simulated]
  build: { context: ., dockerfile: agents/Dockerfile }
  healthcheck:
    test: [CMD, airobe-agent, check, /etc/airobe/agent.toml]
    interval: 2m
    timeout: 1m

services:
  mosquitto:
    <<: *locked-down
    image: eclipse-mosquitto:2.0.22
    user: ${AIROBE_BROKER_USER:?run airobe init DIR and pass --env-file DIR/.env}
    working_dir: /deployment
    command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
    environment:
      XDG_CONFIG_HOME: /deployment # where mosquitto_sub finds the health check's login
    ports:
      - ${AIROBE_BROKER_BIND:-127.0.0.1}:${AIROBE_BROKER_PORT:-8883}:8883
    volumes:
      - ./mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      # The folder, not its files: `airobe init` replaces them.
      - ${AIROBE_DIR}/mosquitto:/deployment:ro
      - ${AIROBE_DIR}/mosquitto/data:/deployment/data
    ulimits:
      nofile: 65536
    healthcheck:
      test: [CMD, mosquitto_sub, -h, localhost, -p, "8883", --cafile, /deployment/ca.crt, -t, health, -E]
      interval: 15s
      timeout: 10s

  influxdb:
    <<: *service
    image: influxdb:2.9.1
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_USERNAME: airobe
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUX_PASSWORD:?run airobe init DIR and pass --env-file DIR/.env}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUX_TOKEN:?run airobe init DIR and pass --env-file DIR/.env}
      DOCKER_INFLUXDB_INIT_ORG: airobe
      DOCKER_INFLUXDB_INIT_BUCKET: airobe
      INFLUXD_REPORTING_DISABLED: "true"
    ports:
      - 127.0.0.1:${AIROBE_INFLUX_PORT:-8086}:8086
    volumes:
      - influxdb-data:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2
    healthcheck:
      test: [CMD, influx, ping]
      interval: 30s
      timeout: 10s
      start_period: 1m

  coordinator:
    <<: *daemon
    build: { context: ., dockerfile: coordinator/Dockerfile }
    command: [run, /etc/airobe/compose.toml]
    environment:
      INFLUX_TOKEN: ${INFLUX_TOKEN}
    ports:
      - 127.0.0.1:${AIROBE_DASHBOARD_PORT:-8050}:8050
    volumes:
      - ${AIROBE_DIR}/coordinator:/etc/airobe:ro
      - ${AIROBE_DIR}/coordinator/state:/etc/airobe/state
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8050/healthz')"]
      interval: 30s
      timeout: 10s
      start_period: 1m

  # In the long form, a missing folder is an error rather than something Docker creates.
  simulated-1:
    <<: *simulated
    volumes:
      - { type: bind, source: "${AIROBE_DIR}/sites/simulated-1", target: /etc/airobe }

  simulated-2:
    <<: *simulated
    volumes:
      - { type: bind, source: "${AIROBE_DIR}/sites/simulated-2", target: /etc/airobe }

  simulated-3:
    <<: *simulated
    volumes:
      - { type: bind, source: "${AIROBE_DIR}/sites/simulated-3", target: /etc/airobe }

volumes:
  influxdb-data:
  influxdb-config:
