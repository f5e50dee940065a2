# Prometheus alert rules. They expect the scrape job to be called ringbridge.
groups:
  - name: ringbridge
    rules:
      - alert: RingbridgeDown
        expr: up{job="ringbridge"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "ringbridge does not respond; see systemctl status ringbridge" }
      - alert: RingbridgeTrunkDown
        expr: ringbridge_trunk_up == 0 or max by (job, trunk) (ringbridge_trunk_registered) == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "Trunk {{ $labels.trunk }} is down or not registered" }
      - alert: RingbridgeOutOfCluster
        expr: ringbridge_cluster_joined == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "This node cannot use Redis, so its calls reach only its own users" }
      - alert: RingbridgeRefusingCalls
        expr: sum by (instance) (increase(ringbridge_calls_total{cause="overloaded"}[5m])) > 0
        labels: { severity: critical }
        annotations: { summary: "Calls meet a limit; ringbridge calls --recent shows which" }
      - alert: RingbridgeCallsFailing
        expr: |
          sum by (instance) (rate(ringbridge_calls_total{cause=~"no_ack|no_response|unreachable|bad_media|media_timeout"}[15m]))
            / sum by (instance) (rate(ringbridge_calls_total[15m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Over a tenth of calls fail for technical reasons" }
      - alert: RingbridgePoorSound
        expr: histogram_quantile(0.1, sum by (instance, leg, le) (rate(ringbridge_leg_mos_bucket[30m]))) < 3.5
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "A tenth of {{ $labels.leg }} legs score under 3.5" }
      - alert: RingbridgeNearCapacity
        expr: ringbridge_worker_load_ratio > 0.65
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A media worker nears the load of 0.8 at which new calls are refused" }
      - alert: RingbridgePasswordGuessing
        expr: rate(ringbridge_logins_failed_total[10m]) > 1
        labels: { severity: warning }
        annotations: { summary: "Logins fail more than once a second" }
      - alert: RingbridgeNeedsAttention
        expr: |
          increase(ringbridge_calls_total{cause="fault"}[1h]) > 0
            or increase(ringbridge_records_spilled_total[1h]) > 0
            or increase(ringbridge_log_lines_dropped_total[1h]) > 0
            or increase(ringbridge_reloads_total{result="refused"}[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "A bug, a full disk, a stalled log or a bad configuration; see journalctl -u ringbridge -p err" }
