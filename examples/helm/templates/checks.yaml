{{- /* The rules between values, which values.schema.json could not explain. This file renders nothing. */}}
{{- if and .Values.tls.clientSecret (not .Values.tls.secret) }}
{{- fail "tls.clientSecret needs tls.secret" }}
{{- end }}
{{- if and .Values.coldStore.url (eq .Values.coldStore.credentials "env") (not (hasPrefix "file:" .Values.coldStore.url)) }}
{{- if not (or .Values.coldStore.secret .Values.extraEnv) }}
{{- fail "coldStore.url needs coldStore.secret, or coldStore.credentials=role" }}
{{- end }}
{{- end }}
{{- if hasKey .Values.files "promtier.toml" }}
{{- fail "files cannot hold promtier.toml, which the chart makes of settings and tenants" }}
{{- end }}
{{- $owned := dict "config" "settings" "data-dir" "volume" "listen" "listenHost" "grpc-listen" "layout" "external-label" "thanos.externalLabels" "auth-file" "auth.secret" "tls-cert-file" "tls.secret" "tls-key-file" "tls.secret" "tls-client-ca-file" "tls.clientSecret" "cold-store" "coldStore.url" "cold-endpoint" "coldStore.endpoint" "cold-credentials" "coldStore.credentials" }}
{{- range $key, $_ := .Values.settings }}
{{- with get $owned (replace "_" "-" $key) }}
{{- fail (printf "the chart sets %s itself; use the value %s in place of settings.%s" $key . $key) }}
{{- end }}
{{- end }}
{{- if eq .Values.layout "ring" }}
{{- if lt (sub .Values.ring.nodes .Values.ring.retiredNodes) (int64 .Values.ring.copies) }}
{{- fail "a ring needs at least ring.copies nodes that are not retired" }}
{{- end }}
{{- range $settings := append (values .Values.tenants) .Values.settings }}
{{- if ne "none" (or (get $settings "ha-replica-label") (get $settings "ha_replica_label") "none") }}
{{- fail "ha-replica-label does not work in a ring; add --query.replica-label=LABEL to thanos.query.extraArgs instead" }}
{{- end }}
{{- end }}
{{- end }}
