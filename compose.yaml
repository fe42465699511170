# `make up` starts this; docs/topics/deploy.md explains it. The site file and every secret are in ./site.
name: jarwatch

x-service: &service
  restart: unless-stopped
  security_opt: [no-new-privileges:true]
  logging:
    driver: local
  depends_on: &prepared
    setup:
      condition: service_completed_successfully

x-locked-down: &locked-down
  read_only: true
  cap_drop: [ALL]
  tmpfs: [/tmp]
  ulimits:
    nofile: 16384

services:
  # Makes the secrets and the broker's configuration, hands each service its own, and ends.
  setup:
    build: .
    user: "0:0"
    network_mode: none
    entrypoint: [python, /opt/jarwatch/deploy/prepare.py, /site, /run/jarwatch]
    volumes:
      - ./site:/site
      - mosquitto-files:/run/jarwatch/mosquitto
      - influxdb-files:/run/jarwatch/influxdb
      - grafana-files:/run/jarwatch/grafana
      - controller-files:/run/jarwatch/controller
      - gateway-files:/run/jarwatch/gateway
      - simulator-files:/run/jarwatch/simulator

  mosquitto:
    <<: [*service, *locked-down]
    image: eclipse-mosquitto:2.0.22
    user: "1883:1883"
    command: [mosquitto, -c, /run/jarwatch/mosquitto/mosquitto.conf]
    ports: ["${MQTT_BIND:-127.0.0.1}:8883:8883"]
    networks:
      default:
        aliases: ["${MQTT_NAME:-broker}"]
    volumes: [mosquitto-files:/run/jarwatch/mosquitto:ro]
    healthcheck:
      # Connecting instead would put a failed TLS handshake in the log every time.
      test: [CMD-SHELL, "netstat -ltn | grep -q ':8883 '"]
      interval: 5s

  # It waits for no other server: it protects without InfluxDB, and finds the broker by itself.
  controller:
    <<: [*service, *locked-down]
    build: .
    command: [controller, /run/jarwatch/controller/site.toml]
    stop_grace_period: 20s
    ports:
      - ${CONSOLE_BIND:-127.0.0.1}:${CONSOLE_PORT:-8080}:8080
      - ${NUT_BIND:-127.0.0.1}:${NUT_PORT:-3493}:3493
    volumes:
      - controller-files:/run/jarwatch/controller:ro
      - controller-data:/var/lib/jarwatch
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - >-
          from http.client import HTTPConnection;
          console = HTTPConnection("127.0.0.1", 8080, timeout=5);
          console.request("GET", "/healthz");
          raise SystemExit(console.getresponse().status != 200)
      interval: 10s
      start_period: 60s

  # It has no health check: each protocol is optional, and each shows by itself when data is missing.
  gateway:
    <<: [*service, *locked-down]
    profiles: [gateway]
    build: .
    command: [gateway, /run/jarwatch/gateway/site.toml]
    ports:
      - ${MODBUS_BIND:-127.0.0.1}:${MODBUS_PORT:-502}:5020
      - ${SNMP_BIND:-127.0.0.1}:${SNMP_PORT:-161}:1161/udp
      - ${BACNET_BIND:-127.0.0.1}:${BACNET_PORT:-47808}:47808/udp
    volumes:
      - gateway-files:/run/jarwatch/gateway:ro
      - gateway-data:/var/lib/jarwatch

  influxdb:
    <<: *service
    image: influxdb:2.9
    # The image has no _FILE form of the retention.
    entrypoint:
      - sh
      - -c
      - DOCKER_INFLUXDB_INIT_RETENTION=$$(cat /run/jarwatch/influxdb/retention) exec /entrypoint.sh influxd
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_ORG: jarwatch
      DOCKER_INFLUXDB_INIT_BUCKET: jarwatch
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD_FILE: /run/jarwatch/influxdb/admin-password
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN_FILE: /run/jarwatch/influxdb/token
      INFLUXD_REPORTING_DISABLED: "true"
    ports: ["${INFLUXDB_BIND:-127.0.0.1}:${INFLUXDB_PORT:-8086}:8086"]
    volumes:
      - influxdb-files:/run/jarwatch/influxdb:ro
      - influxdb-data:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2
      - ./deploy/influxdb-init.sh:/docker-entrypoint-initdb.d/jarwatch.sh:ro
    healthcheck:
      # The first start is set up on another port, so this passes only once that is done.
      test: [CMD, influx, ping, --host, "http://127.0.0.1:8086"]
      interval: 10s
      start_period: 120s

  grafana:
    <<: *service
    image: grafana/grafana:12.4.3
    cap_drop: [ALL]
    environment:
      GF_SECURITY_ADMIN_PASSWORD__FILE: /run/jarwatch/grafana/admin-password
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fleet.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports: ["${GRAFANA_BIND:-127.0.0.1}:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - grafana-files:/run/jarwatch/grafana:ro
      - grafana-data:/var/lib/grafana
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      start_period: 120s

  simulator:
    <<: [*service, *locked-down]
    profiles: [demo]
    build: .
    command: [simulate, /run/jarwatch/simulator/site.toml]
    volumes: [simulator-files:/run/jarwatch/simulator:ro]
    depends_on:
      <<: *prepared
      mosquitto:
        condition: service_healthy

volumes:
  controller-data:
  gateway-data:
  influxdb-data:
  influxdb-config:
  grafana-data:
  mosquitto-files:
  influxdb-files:
  grafana-files:
  controller-files:
  gateway-files:
  simulator-files:
