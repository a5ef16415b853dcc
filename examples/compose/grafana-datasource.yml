# The first data source of grafana/provisioning/datasources/promtier.yml, at promtier's name within Compose.

apiVersion: 1

datasources:
  - name: promtier
    uid: promtier
    type: prometheus
    access: proxy
    url: http://promtier:9201
    isDefault: true
    jsonData:
      httpMethod: POST
      timeInterval: 15s
      prometheusType: Prometheus
      prometheusVersion: 3.5.0
      manageAlerts: false
