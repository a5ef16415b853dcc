{{- if eq .Values.layout "ring" }}
{{- $writable := sub .Values.ring.nodes .Values.ring.retiredNodes -}}
# A running router takes up a change of this file.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "promtier.metadata" (list . "-router" "router") | nindent 2 }}
data:
  hashring.json: |
    [{"hashring": "promtier", "algorithm": "ketama", "endpoints": {{ include "promtier.grpcAddresses" (list . $writable) }}}]
---
{{- /* A router needs a label and a folder, though it stores nothing. */}}
{{- $args := list "receive"
  "--label=router=\"promtier\""
  "--tsdb.path=/var/thanos"
  "--receive.hashrings-file=/etc/thanos/config/hashring.json"
  (print "--receive.replication-factor=" (int .Values.ring.copies))
  "--receive.forward.async-workers=50"
  "--receive.default-tenant-id=anonymous"
  (print "--remote-write.address=" .Values.listenHost ":19291")
  (print "--receive.capnproto-address=" .Values.listenHost ":19391") }}
{{ include "promtier.thanos" (dict "root" . "component" "router" "args" $args "tlsPrefix" "--remote-write.client-" "configMap" (print (include "promtier.name" .) "-router")) }}
{{- end }}
