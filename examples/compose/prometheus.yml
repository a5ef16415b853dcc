global:
  scrape_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: promtier
    static_configs:
      - targets: ["promtier:9201"]
  - job_name: prometheus
    static_configs:
      - targets: ["prometheus:9090"]

remote_write:
  - url: http://promtier:9201/api/v1/write

remote_read:
  - url: http://promtier:9201/api/v1/read
