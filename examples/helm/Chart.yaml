apiVersion: v2
name: promtier
description: Long-term storage for Prometheus, as one node, or as a pair or a ring under Thanos
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.25.0-0"
