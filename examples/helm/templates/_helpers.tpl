{{/* Short enough for the suffixes, and for the hash that Kubernetes adds to a StatefulSet's name. */}}
{{- define "promtier.name" -}}
{{- ternary .Release.Name (print .Release.Name "-promtier") (contains "promtier" .Release.Name) | trunc 52 | trimSuffix "-" -}}
{{- end }}

{{/* Takes a list of the root and a component. A selector cannot change, so these labels hold no version. */}}
{{- define "promtier.selector" -}}
app.kubernetes.io/name: promtier
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "promtier.labels" -}}
{{ include "promtier.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{/* Takes a list of the root, a suffix of the name, and a component. */}}
{{- define "promtier.metadata" -}}
name: {{ include "promtier.name" (first .) }}{{ index . 1 }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "promtier.labels" . | nindent 2 }}
{{- end }}

{{- define "promtier.nodeCount" -}}
{{- get (dict "single" 1 "pair" 2 "ring" .Values.ring.nodes) .Values.layout | int -}}
{{- end }}

{{/* Takes a list of the root and a node's number. */}}
{{- define "promtier.nodeHost" -}}
{{- $name := include "promtier.name" (first .) -}}
{{ $name }}-{{ last . }}.{{ $name }}-nodes.{{ (first .).Release.Namespace }}.svc
{{- end }}

{{- define "promtier.serverName" -}}
{{- .Values.tls.serverName | default (printf "%s.%s.svc" (include "promtier.name" .) .Release.Namespace) -}}
{{- end }}

{{- define "promtier.scheme" -}}
{{- if .Values.tls.secret }}https{{ else }}http{{ end -}}
{{- end }}

{{/* What the specs of all pods share. */}}
{{- define "promtier.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{ toJson .Values.podSecurityContext }}
imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
{{- end }}

{{/*
Takes a list of the root and a path. The kubelet has no client certificate, so curl asks where the node demands one. An open
port would not do as a sign, since a node opens its port before it has recovered. Like the kubelet, curl does not check
the node's own certificate.
*/}}
{{- define "promtier.probe" -}}
{{- $values := (first .).Values -}}
{{- if $values.tls.clientSecret -}}
exec:
  command:
    - curl
    - --fail
    - --silent
    - --show-error
    - --insecure
    - --noproxy
    - "*"
    - --cert
    - /etc/promtier/client/tls.crt
    - --key
    - /etc/promtier/client/tls.key
    - https://127.0.0.1:9201{{ last . }}
{{- else -}}
httpGet: {path: {{ last . }}, port: http, scheme: {{ include "promtier.scheme" (first .) | upper }}}
{{- end }}
timeoutSeconds: 5
{{- end }}
