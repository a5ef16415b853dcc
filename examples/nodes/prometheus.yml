# A Prometheus with no data of its own. It asks every node, and merges the copies of each series.
#
# With form=samples, a node that hangs or dies in the middle of its answer costs a warning. Without, the query fails.

remote_read:
  - &node
    url: http://127.0.0.1:9211/api/v1/read?form=samples
    read_recent: true
    filter_external_labels: false
    # A node that hangs delays each selector by this much. One that takes longer to answer counts as down.
    remote_timeout: 30s
  - <<: *node
    url: http://127.0.0.1:9212/api/v1/read?form=samples
  - <<: *node
    url: http://127.0.0.1:9213/api/v1/read?form=samples
