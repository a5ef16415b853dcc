{{- $name := include "promtier.name" . }}
{{- $isSingle := eq .Values.layout "single" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "promtier.metadata" (list . "" "node") | nindent 2 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "promtier.metadata" (list . "" "node") | nindent 2 }}
spec:
  serviceName: {{ $name }}-nodes
  replicas: {{ include "promtier.nodeCount" . }}
  # A node that is slow to recover must not keep the others from starting.
  podManagementPolicy: Parallel
  {{- if or .Values.maintenance (eq .Values.layout "ring") }}
  # You restart each node, by deleting its pod. In a ring, fill a node before you restart the next.
  updateStrategy: {type: OnDelete}
  {{- else }}
  updateStrategy: {type: RollingUpdate}
  {{- end }}
  {{- if eq .Values.layout "pair" }}
  # Time for the senders to deliver what a restarted node has missed, before the other node stops.
  minReadySeconds: 120
  {{- end }}
  selector:
    matchLabels:
      {{- include "promtier.selector" (list . "node") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "promtier.selector" (list . "node") | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations: {{ toJson .Values.podAnnotations }}
    spec:
      {{- include "promtier.pod" . | nindent 6 }}
      serviceAccountName: {{ $name }}
      terminationGracePeriodSeconds: {{ ternary 1 .Values.terminationGracePeriodSeconds .Values.maintenance | int }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- if and .Values.spreadBy (not $isSingle) }}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: {{ quote .Values.spreadBy }}
              labelSelector:
                matchLabels:
                  {{- include "promtier.selector" (list . "node") | nindent 18 }}
      {{- end }}
      containers:
        - name: promtier
          image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          securityContext: {{ toJson .Values.securityContext }}
          resources: {{ toJson .Values.resources }}
          {{- if .Values.maintenance }}
          command: [sleep, infinity]
          # Never ready, so that a disruption budget counts this node as down.
          readinessProbe:
            exec: {command: ["false"]}
          {{- else }}
          args: [--watch-config]
          # A node is healthy while it recovers, however long that takes, so no startup probe is needed.
          livenessProbe:
            {{- include "promtier.probe" (list . "/-/healthy") | nindent 12 }}
            periodSeconds: 20
            failureThreshold: 6
          readinessProbe:
            {{- include "promtier.probe" (list . "/-/ready") | nindent 12 }}
            periodSeconds: 5
          {{- end }}
          ports:
            - {name: http, containerPort: 9201}
            {{- if not $isSingle }}
            - {name: grpc, containerPort: 10901}
            {{- end }}
          # Variables and not flags, so that a command under `kubectl exec` has the server's settings.
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - {name: PROMTIER_CONFIG, value: /etc/promtier/config/promtier.toml}
            - {name: PROMTIER_DATA_DIR, value: /data}
            - {name: PROMTIER_LISTEN, value: "{{ .Values.listenHost }}:9201"}
            {{- if not $isSingle }}
            - {name: PROMTIER_GRPC_LISTEN, value: "{{ .Values.listenHost }}:10901"}
            {{- $labels := list "promtier_replica=$(POD_NAME)" }}
            {{- range $label, $value := .Values.thanos.externalLabels }}
            {{- $labels = append $labels (print $label "=" $value) }}
            {{- end }}
            - {name: PROMTIER_EXTERNAL_LABEL, value: {{ join "," $labels | quote }}}
            {{- end }}
            {{- if .Values.auth.secret }}
            - {name: PROMTIER_AUTH_FILE, value: /etc/promtier/auth/auth}
            {{- end }}
            {{- if .Values.tls.secret }}
            - {name: PROMTIER_TLS_CERT_FILE, value: /etc/promtier/tls/tls.crt}
            - {name: PROMTIER_TLS_KEY_FILE, value: /etc/promtier/tls/tls.key}
            {{- end }}
            {{- if .Values.tls.clientSecret }}
            - {name: PROMTIER_TLS_CLIENT_CA_FILE, value: /etc/promtier/client/ca.crt}
            {{- end }}
            {{- if .Values.coldStore.url }}
            - {name: PROMTIER_COLD_STORE, value: {{ print (trimSuffix "/" .Values.coldStore.url) "/$(POD_NAME)" | quote }}}
            - {name: PROMTIER_COLD_ENDPOINT, value: {{ quote .Values.coldStore.endpoint }}}
            - {name: PROMTIER_COLD_CREDENTIALS, value: {{ .Values.coldStore.credentials }}}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- with .Values.coldStore.secret }}
          envFrom:
            - secretRef: {name: {{ quote . }}}
          {{- end }}
          {{- $secrets := dict "auth" .Values.auth.secret "tls" .Values.tls.secret "client" .Values.tls.clientSecret }}
          # Whole folders, since Kubernetes never updates a file that is mounted alone.
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/promtier/config, readOnly: true}
            {{- range $volume, $secret := $secrets }}
            {{- if $secret }}
            - {name: {{ $volume }}, mountPath: /etc/promtier/{{ $volume }}, readOnly: true}
            {{- end }}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
        {{- range $volume, $secret := $secrets }}
        {{- if $secret }}
        - name: {{ $volume }}
          secret: {secretName: {{ quote $secret }}, defaultMode: 0440}
        {{- end }}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.volume.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.volume.size }}}
{{- if not $isSingle }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "promtier.metadata" (list . "" "node") | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- include "promtier.selector" (list . "node") | nindent 6 }}
{{- end }}
