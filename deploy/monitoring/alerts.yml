# Alert rules for Prometheus. Scrape each server's `spiral admin` under the job name "spiral".
groups:
  - name: spiral
    rules:
      - alert: SpiralUnreachable
        expr: up{job="spiral"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The admin port of {{ $labels.instance }} does not answer."
      - alert: SpiralUnhealthy
        expr: spiral_healthy == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} fails its health check; /health says why."
      - alert: SpiralExportDown
        expr: spiral_export_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.url }} cannot be read."
      - alert: SpiralDiskAway
        expr: spiral_disk_up == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.mount }} is without {{ $labels.node }}/{{ $labels.disk }}."
      - alert: SpiralRebuildStuck
        expr: spiral_volume_behind_bytes > 0 and delta(spiral_volume_behind_bytes[30m]) >= 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "A copy of {{ $labels.mount }} is behind, and is not catching up."
      - alert: SpiralCopiesDiffer
        expr: spiral_volume_damaged_bytes > 0
        for: 0m
        labels:
          severity: critical
        annotations:
          summary: "The copies of {{ $labels.mount }} differ, or cannot be read; run spiral volume scrub."
      - alert: SpiralVolumeNearlyFull
        expr: spiral_volume_free_bytes / spiral_volume_size_bytes < 0.1 and spiral_volume_writable == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.mount }} has under a tenth free."
      # The second line is for a node that has failed before its first scrape. The third is for one that has sent
      # nothing to a client yet, whose counts the redirector does not have.
      - alert: SpiralDiskErrors
        expr: >-
          increase(spiral_node_io_errors_total[10m]) > 0
          or (spiral_node_io_errors_total > 0 unless spiral_node_io_errors_total offset 10m)
          or on (instance, node) spiral_disk_recent_error == 1
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: "A disk of {{ $labels.node }} has failed a {{ or $labels.reason `request` }}."
      # One blocked download shows for about ten minutes, so the wait must be shorter than that.
      - alert: SpiralPathBlocked
        expr: spiral_node_blocked_clients > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Packets from {{ $labels.node }} do not reach some clients; run spiral doctor --client."
      - alert: SpiralRequestsFailing
        expr: >-
          sum by (instance, protocol) (rate(spiral_requests_total{outcome="failed"}[5m]))
          / sum by (instance, protocol) (rate(spiral_requests_total[5m])) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Over 1% of the {{ $labels.protocol }} requests to {{ $labels.instance }} fail."
      - alert: SpiralCertificateExpiring
        expr: spiral_certificate_left_seconds < 2 * 24 * 3600
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.path }} expires within two days."
