# Prometheus alert rules for `stroop serve --metrics`. Name the scrape job `stroop`.
groups:
  - name: stroop
    rules:
      - alert: StroopDown
        expr: up{job="stroop"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: StroopPoolFaulted
        expr: stroop_pool_state{state="faulted"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The pool {{ $labels.pool }} has stopped: see `stroop pool status`"

      - alert: StroopPoolDegraded
        expr: stroop_pool_state{state="degraded"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The pool {{ $labels.pool }} has lost redundancy: see `stroop pool status`"

      - alert: StroopDataLost
        expr: stroop_pool_lost_blocks > 0
        labels: {severity: critical}
        annotations:
          summary: "The pool {{ $labels.pool }} has blocks beyond repair: see `stroop pool status`"

      - alert: StroopDriveErrors
        expr: sum without (kind) (increase(stroop_drive_errors_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.drive }} has had errors in the last hour"

      - alert: StroopPoolFilling
        expr: (stroop_pool_used_bytes + stroop_pool_reserved_bytes) / stroop_pool_size_bytes > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The pool {{ $labels.pool }} is over 80% full"

      - alert: StroopPoolNearlyFull
        expr: (stroop_pool_used_bytes + stroop_pool_reserved_bytes) / stroop_pool_size_bytes > 0.9
        labels: {severity: critical}
        annotations:
          summary: "The pool {{ $labels.pool }} is over 90% full, and will soon refuse writes"

      - alert: StroopVolumeNearQuota
        expr: stroop_volume_used_bytes / stroop_volume_quota_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The volume {{ $labels.volume }} holds over 90% of its quota"
