# docs/deploy.md explains the chart, and docs/nodes.md the layouts.

# single: one node.
# pair:   two nodes that each get every write, and a Thanos Querier that merges their answers.
# ring:   nodes behind a Thanos router, which gives each series to several of them, and a Querier.
layout: single

ring:
  nodes: 3
  # How many nodes get each series.
  copies: 3
  # How many of the last nodes get no more writes. They still answer queries, until their data has expired.
  retiredNodes: 0

# No image is published. Build one from examples/Dockerfile, and push it to your registry.
image:
  repository: promtier
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The keys of promtier's config file, as in docs/configuration.md. Running nodes reload them.
settings: {}
#  retention: [30d, 1y, forever]
#  max-active-series: 500000
#  multi-tenant: true
#  relabel-config: /etc/promtier/config/relabel.yml

# The settings of single tenants.
tenants: {}
#  payments:
#    max-sample-rate: 20000

# Further files for /etc/promtier/config/.
files: {}
#  relabel.yml: |
#    - {action: labeldrop, regex: pod_template_hash}

# Each node's volume. Kubernetes allows no later change here: resize each claim itself instead.
volume:
  size: 50Gi
  # The cluster's default if empty.
  storageClass: ""

# promtier keeps to 90% of the memory limit. docs/sizing.md says how much it needs.
resources:
  requests: {cpu: 500m, memory: 2Gi}
  limits: {memory: 2Gi}

auth:
  # A Secret whose key `auth` is the auth file of docs/security.md.
  secret: ""

tls:
  # A Secret with tls.crt and tls.key. Thanos and the ServiceMonitor also need its ca.crt.
  secret: ""
  # The name that Thanos and the ServiceMonitor expect in the certificate. NAME.NAMESPACE.svc if empty.
  serverName: ""
  # A Secret with ca.crt, tls.crt and tls.key. Only clients with a certificate from that ca.crt can then connect. The
  # probes, Thanos and the ServiceMonitor show this Secret's certificate.
  clientSecret: ""

coldStore:
  # s3://BUCKET/PREFIX, gs://... or az://... Each node adds its pod's name, so give each release a prefix of its own.
  url: ""
  # The URL of the bucket's service, if that is not the cloud's own.
  endpoint: ""
  # A Secret whose keys are variables, such as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
  secret: ""
  # env for the keys in that Secret, or role for the identity of the service account.
  credentials: env

serviceAccount:
  annotations: {}

# For the Prometheus Operator.
serviceMonitor:
  enabled: false
  # The labels by which your Prometheus picks its ServiceMonitors.
  labels: {}
  interval: 30s
  # A Secret whose key `token` has the right `metrics` in the auth file.
  tokenSecret: ""

# The Querier of a pair or a ring, and the router of a ring.
thanos:
  image: thanosio/thanos:v0.41.0
  # Labels that the nodes add to their answers to Thanos, besides promtier_replica.
  externalLabels: {}
  query:
    replicas: 2
    extraArgs: []
    resources:
      requests: {cpu: 200m, memory: 1Gi}
      limits: {memory: 2Gi}
  router:
    replicas: 2
    extraArgs: []
    resources:
      requests: {cpu: 200m, memory: 512Mi}
      limits: {memory: 1Gi}

# With true, a node's pod that you delete comes back with its volume and without a server, for `promtier restore` or
# `promtier verify`. The other pods run on.
maintenance: false

# Time to save at a stop. A kill loses nothing, but makes the next start slower.
terminationGracePeriodSeconds: 120
# "[::]" in a cluster with IPv6.
listenHost: 0.0.0.0

# For all pods.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Otherwise each start would walk the whole volume.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
nodeSelector: {}
tolerations: []

# For the pods of the nodes.
# No two nodes run on machines with the same value of this label, so that one failure takes one copy. Empty lets them.
spreadBy: kubernetes.io/hostname
priorityClassName: ""
podLabels: {}
podAnnotations: {}
extraEnv: []
extraVolumes: []
extraVolumeMounts: []
