# What vmagent scrapes, so that the example has something to show: the nodes themselves.

global:
  scrape_interval: 5s

scrape_configs:
  - job_name: promtier
    static_configs:
      - targets: ["127.0.0.1:9211", "127.0.0.1:9212", "127.0.0.1:9213"]
