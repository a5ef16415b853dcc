# Rules about backup jobs that report to promtier with curl. They are in Prometheus's format.
groups:
  - name: backups
    interval: 5s
    rules:
      - record: job:backup_bytes:sum
        expr: sum by (job) (last_over_time(backup_bytes[1d]))
      - alert: BackupFailed
        expr: last_over_time(backup_ok[1d]) == 0
        for: 10s
        annotations:
          summary: The last backup of {{ $labels.job }} has failed.
