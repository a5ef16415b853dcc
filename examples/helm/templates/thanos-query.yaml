{{- if ne .Values.layout "single" }}
{{- $endpoints := list }}
{{- range include "promtier.grpcAddresses" (list . (include "promtier.nodeCount" .)) | fromJsonArray }}
{{- $endpoints = append $endpoints (dict "address" .) }}
{{- end }}
{{- $args := list "query"
  (print "--endpoint.sd-config=" (toJson (dict "endpoints" $endpoints)))
  "--query.replica-label=promtier_replica"
  "--query.default-tenant-id=anonymous" }}
{{- include "promtier.thanos" (dict "root" . "component" "query" "args" $args "tlsPrefix" "--grpc-client-") }}
{{- end }}
