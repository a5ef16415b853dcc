# Prometheus, promtier and Grafana on one machine. Prometheus scrapes itself and promtier, and sends the samples to
# promtier. From the root of the repository:
#
#   docker compose -f examples/compose/compose.yaml up -d
#
# promtier is then at http://127.0.0.1:9201, Prometheus at http://127.0.0.1:9090, and Grafana at http://127.0.0.1:3000,
# where the first login is admin, with the password admin. Before publishing a port beyond loopback, see docs/security.md.

name: promtier

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  promtier:
    <<: *confined
    build: {context: ../.., dockerfile: examples/Dockerfile}
    command: [--watch-config]
    # A variable, so that a command under `docker compose run` has the same settings.
    environment: {PROMTIER_CONFIG: /etc/promtier/promtier.toml}
    read_only: true
    # promtier keeps to 90% of this.
    mem_limit: 2g
    # Time to save. A kill loses nothing, but makes the next start slower.
    stop_grace_period: 2m
    healthcheck:
      test: [CMD, curl, --fail, --silent, --noproxy, "*", "http://127.0.0.1:9201/-/ready"]
      interval: 10s
      start_period: 5m
    ports: ["127.0.0.1:9201:9201"]
    volumes:
      - promtier:/data
      # The folder, since a file that is mounted alone stays as it was when an editor replaces it.
      - ./promtier:/etc/promtier:ro

  prometheus:
    <<: *confined
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      # promtier has the history.
      - --storage.tsdb.retention.time=2d
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - prometheus:/prometheus
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    <<: *confined
    image: grafana/grafana:12.1.0
    environment:
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/promtier/promtier.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ./grafana-datasource.yml:/etc/grafana/provisioning/datasources/promtier.yml:ro
      - ../../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../../grafana/dashboards:/var/lib/grafana/dashboards/promtier:ro

volumes:
  promtier:
  prometheus:
  grafana:
