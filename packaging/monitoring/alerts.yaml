# Rules for Prometheus. They take the nodes to be scraped as the job `ringroad`.
groups:
  - name: ringroad
    rules:
      - alert: RingroadDown
        expr: up{job="ringroad"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: RingroadSiteFailing
        expr: |
          sum by (site) (rate(ringroad_site_responses_total{class="5xx"}[5m]))
            / (sum by (site) (rate(ringroad_site_requests_total[5m])) > 1) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Over 5% of the responses of {{ $labels.site }} are 5xx"}
      - alert: RingroadSiteSlow
        expr: |
          sum by (site) (rate(ringroad_site_duration_seconds_bucket{le="2.5"}[5m]))
            / (sum by (site) (rate(ringroad_site_duration_seconds_count[5m])) > 1) < 0.5
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Most transactions of {{ $labels.site }} take over 2.5 s"}
      - alert: RingroadOriginFailing
        expr: |
          sum by (origin) (rate(ringroad_origin_failures_total[5m]))
            / sum by (origin) (rate(ringroad_origin_fetches_total[5m])) > 0.25
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Over a quarter of the fetches from {{ $labels.origin }} fail"}
      - alert: RingroadCertificateEnding
        expr: min by (name) (ringroad_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        labels: {severity: warning}
        annotations: {summary: "The certificate for {{ $labels.name }} ends within 14 days"}
      - alert: RingroadSpanOffline
        expr: ringroad_spans{state="offline"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has a span offline; see ringroad ctl storage status"}
      - alert: RingroadDiskErrors
        expr: increase(ringroad_disk_errors_total[1h]) > 10
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.disk }} of {{ $labels.instance }} has failed reads or damaged records"}
      - alert: RingroadReloadFailed
        expr: increase(ringroad_reloads_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "A reload of {{ $labels.instance }} has failed; see ringroad ctl config status"}
      - alert: RingroadThrottling
        expr: rate(ringroad_throttled_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is turning clients away at its limit of {{ $labels.limit }}"}
      - alert: RingroadCoreBusy
        expr: max by (instance) (rate(ringroad_core_cpu_seconds_total[5m])) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "A core of {{ $labels.instance }} is over 90% busy"}
      - alert: RingroadPurgesLagging
        expr: ringroad_fleet_lag_seconds > 30
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} may be serving what other nodes have purged"}
      - alert: RingroadPurgesUnsent
        expr: ringroad_fleet_unsent_purges > 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has purges that have not reached the fleet"}
      - alert: RingroadPurgesMissed
        expr: increase(ringroad_fleet_gaps_total[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} may have missed purges, and revalidates all that it has"}
