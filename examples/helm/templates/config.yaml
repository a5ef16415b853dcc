{{- /* Lines of TOML. Helm's own toToml would write a whole number as 1.0, and JSON's values are TOML's too. */}}
{{- define "promtier.settings" }}
    {{- range $key, $value := . }}
    {{ $key | toJson }} = {{ $value | toJson }}
    {{- end }}
{{- end -}}

apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "promtier.metadata" (list . "" "node") | nindent 2 }}
data:
  promtier.toml: |
    # Made of the chart's values settings and tenants.
    {{- include "promtier.settings" .Values.settings }}
    {{- range $tenant, $settings := .Values.tenants }}
    [tenants.{{ $tenant | toJson }}]
    {{- include "promtier.settings" $settings }}
    {{- end }}
  {{- range $name, $text := .Values.files }}
  {{ $name | toJson }}: {{ $text | toJson }}
  {{- end }}
