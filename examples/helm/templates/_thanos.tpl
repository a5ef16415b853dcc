{{/* A JSON list of the gRPC addresses of the first nodes. Takes a list of the root and their number. */}}
{{- define "promtier.grpcAddresses" -}}
{{- $addresses := list }}
{{- range $node := until (int (last .)) }}
{{- $addresses = append $addresses (print (include "promtier.nodeHost" (list (first $) $node)) ":10901") }}
{{- end }}
{{- toJson $addresses }}
{{- end }}

{{/*
A component of Thanos and its Service. Takes a dict:
  root        the root
  component   query or router
  args        the component's own arguments
  tlsPrefix   how its flags for connections to the nodes begin
  configMap   the name of a ConfigMap to mount at /etc/thanos/config, if any
*/}}
{{- define "promtier.thanos" -}}
{{- $values := .root.Values }}
{{- $own := get $values.thanos .component }}
{{- $scope := list .root .component }}
{{- $metadata := include "promtier.metadata" (list .root (print "-" .component) .component) }}
{{- $args := concat .args (list (print "--http-address=" $values.listenHost ":10902") (print "--grpc-address=" $values.listenHost ":10901")) }}
{{- if $values.tls.secret }}
{{- $args = append $args (print .tlsPrefix "tls-secure") }}
{{- $args = append $args (print .tlsPrefix "tls-ca=/etc/thanos/ca/ca.crt") }}
{{- $args = append $args (print .tlsPrefix "server-name=" (include "promtier.serverName" .root)) }}
{{- end }}
{{- if $values.tls.clientSecret }}
{{- $args = append $args (print .tlsPrefix "tls-cert=/etc/thanos/client/tls.crt") }}
{{- $args = append $args (print .tlsPrefix "tls-key=/etc/thanos/client/tls.key") }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- $metadata | nindent 2 }}
spec:
  replicas: {{ int $own.replicas }}
  selector:
    matchLabels:
      {{- include "promtier.selector" $scope | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "promtier.selector" $scope | nindent 8 }}
    spec:
      {{- include "promtier.pod" .root | nindent 6 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "promtier.selector" $scope | nindent 14 }}
      containers:
        - name: thanos
          image: {{ quote $values.thanos.image }}
          securityContext: {{ toJson $values.securityContext }}
          resources: {{ toJson $own.resources }}
          args:
            {{- concat $args $own.extraArgs | toYaml | nindent 12 }}
          ports:
            - {name: http, containerPort: 10902}
            {{- if eq .component "router" }}
            - {name: remote-write, containerPort: 19291}
            {{- end }}
          livenessProbe:
            httpGet: {path: /-/healthy, port: http, scheme: HTTP}
            timeoutSeconds: 5
            periodSeconds: 20
          readinessProbe:
            httpGet: {path: /-/ready, port: http, scheme: HTTP}
            timeoutSeconds: 5
            periodSeconds: 5
          volumeMounts:
            - {name: scratch, mountPath: /var/thanos}
            {{- if .configMap }}
            - {name: config, mountPath: /etc/thanos/config, readOnly: true}
            {{- end }}
            {{- if $values.tls.secret }}
            - {name: ca, mountPath: /etc/thanos/ca, readOnly: true}
            {{- end }}
            {{- if $values.tls.clientSecret }}
            - {name: client, mountPath: /etc/thanos/client, readOnly: true}
            {{- end }}
      volumes:
        - name: scratch
          emptyDir: {}
        {{- with .configMap }}
        - name: config
          configMap: {name: {{ . }}}
        {{- end }}
        {{- with $values.tls.secret }}
        # Without the nodes' private key.
        - name: ca
          secret:
            secretName: {{ quote . }}
            items: [{key: ca.crt, path: ca.crt}]
        {{- end }}
        {{- with $values.tls.clientSecret }}
        - name: client
          secret: {secretName: {{ quote . }}, defaultMode: 0440}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- $metadata | nindent 2 }}
spec:
  selector:
    {{- include "promtier.selector" $scope | nindent 4 }}
  ports:
    - {name: http, port: 10902, targetPort: http}
    {{- if eq .component "router" }}
    - {name: remote-write, port: 19291, targetPort: remote-write}
    {{- end }}
{{- end }}
