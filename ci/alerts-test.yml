# For `promtool test rules`: each alert fires for what is ill, and for nothing else.
rule_files: [../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="stroop",instance="dead"}', values: 0x20}
      - {series: 'up{job="stroop",instance="alive"}', values: 1x20}
      - {series: 'up{job="other",instance="dead"}', values: 0x20}
      - {series: 'stroop_pool_state{pool="sound",state="online"}', values: 1x20}
      - {series: 'stroop_pool_state{pool="sound",state="degraded"}', values: 0x20}
      - {series: 'stroop_pool_state{pool="sound",state="faulted"}', values: 0x20}
      - {series: 'stroop_pool_state{pool="limping",state="degraded"}', values: 1x20}
      - {series: 'stroop_pool_state{pool="stopped",state="faulted"}', values: 1x20}
      - {series: 'stroop_pool_lost_blocks{pool="sound"}', values: 0x20}
      - {series: 'stroop_pool_lost_blocks{pool="limping"}', values: 3x20}
      - {series: 'stroop_drive_errors_total{drive="steady",kind="read"}', values: 5x20}
      - {series: 'stroop_drive_errors_total{drive="failing",kind="read"}', values: 0+1x20}
      - {series: 'stroop_pool_size_bytes{pool="sound"}', values: 100x20}
      - {series: 'stroop_pool_used_bytes{pool="sound"}', values: 79x20}
      - {series: 'stroop_pool_reserved_bytes{pool="sound"}', values: 0x20}
      - {series: 'stroop_pool_size_bytes{pool="promised"}', values: 100x20}
      - {series: 'stroop_pool_used_bytes{pool="promised"}', values: 50x20}
      - {series: 'stroop_pool_reserved_bytes{pool="promised"}', values: 35x20}
      - {series: 'stroop_pool_size_bytes{pool="full"}', values: 100x20}
      - {series: 'stroop_pool_used_bytes{pool="full"}', values: 95x20}
      - {series: 'stroop_pool_reserved_bytes{pool="full"}', values: 0x20}
      - {series: 'stroop_pool_size_bytes{pool="stopped"}', values: 0x20}
      - {series: 'stroop_pool_used_bytes{pool="stopped"}', values: 0x20}
      - {series: 'stroop_pool_reserved_bytes{pool="stopped"}', values: 0x20}
      - {series: 'stroop_volume_used_bytes{volume="free"}', values: 95x20}
      - {series: 'stroop_volume_used_bytes{volume="tight"}', values: 95x20}
      - {series: 'stroop_volume_quota_bytes{volume="tight"}', values: 100x20}
    promql_expr_test:
      - expr: count by (alertname, instance, pool, drive, volume) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="StroopDown",instance="dead"}', value: 1}
          - {labels: '{alertname="StroopPoolFaulted",pool="stopped"}', value: 1}
          - {labels: '{alertname="StroopPoolDegraded",pool="limping"}', value: 1}
          - {labels: '{alertname="StroopDataLost",pool="limping"}', value: 1}
          - {labels: '{alertname="StroopDriveErrors",drive="failing"}', value: 1}
          - {labels: '{alertname="StroopPoolFilling",pool="promised"}', value: 1}
          - {labels: '{alertname="StroopPoolFilling",pool="full"}', value: 1}
          - {labels: '{alertname="StroopPoolNearlyFull",pool="full"}', value: 1}
          - {labels: '{alertname="StroopVolumeNearQuota",volume="tight"}', value: 1}
