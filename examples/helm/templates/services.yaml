# Gives each node a name of its own. The name resolves while the node recovers, so senders get a 503 and try again.
apiVersion: v1
kind: Service
metadata:
  {{- include "promtier.metadata" (list . "-nodes" "node") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "promtier.selector" (list . "node") | nindent 4 }}
  ports:
    - {name: http, port: 9201, targetPort: http, appProtocol: {{ include "promtier.scheme" . }}}
    {{- if ne .Values.layout "single" }}
    - {name: grpc, port: 10901, targetPort: grpc}
    {{- end }}
{{- /* Over several nodes, one address would give each of them a part of the writes. */}}
{{- if eq .Values.layout "single" }}
---
apiVersion: v1
kind: Service
metadata:
  {{- /* Another component than that of the Service above, or the ServiceMonitor would scrape the node twice. */}}
  {{- include "promtier.metadata" (list . "" "entry") | nindent 2 }}
spec:
  selector:
    {{- include "promtier.selector" (list . "node") | nindent 4 }}
  ports:
    - {name: http, port: 9201, targetPort: http, appProtocol: {{ include "promtier.scheme" . }}}
{{- end }}
