# Prometheus alert rules for `waxseal serve`. docs/operations.md says what to do about each.
groups:
  - name: waxseal
    rules:
      # It goes by the targets that were a gateway within the last day, whatever their job is called.
      - alert: WaxsealDown
        expr: up == 0 and on (job, instance) last_over_time(waxseal_gateway_connections[1d])
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The gateway does not answer."

      - alert: WaxsealStoreDown
        expr: waxseal_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.store }} store cannot be used, so requests get 503."

      - alert: WaxsealStoreNearlyFull
        expr: waxseal_store_fill_ratio > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "One key has used {{ $value | humanizePercentage }} of its room in the store."

      - alert: WaxsealRequestsFailing
        expr: |
          sum without (outcome) (increase(waxseal_gateway_requests_total{outcome="failed"}[15m]))
            > 0.05 * sum without (outcome) (increase(waxseal_gateway_requests_total{outcome!="refused"}[15m]))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Over 5% of the requests to {{ $labels.route }} fail."

      # Strangers are refused all the time. A wrong secret shows as a route that used to serve, and
      # now only refuses.
      - alert: WaxsealRouteOnlyRefuses
        expr: |
          increase(waxseal_gateway_requests_total{outcome="refused"}[30m]) > 2
            and ignoring (outcome) increase(waxseal_gateway_requests_total{outcome="served"}[30m]) == 0
            and ignoring (outcome) increase(waxseal_gateway_requests_total{outcome="served"}[1d]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.route }} has refused every request for 30 minutes."

      - alert: WaxsealSlowAnswers
        expr: histogram_quantile(0.95, rate(waxseal_gateway_request_duration_seconds_bucket[15m])) > 3
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the answers on {{ $labels.route }} take more than 3 s."

      # Replicas report the same inbox, so these three drop the instance.
      - alert: WaxsealInboxNearlyFull
        expr: max without (instance, pod) (waxseal_inbox_fill_ratio) > 0.8
        labels: { severity: critical }
        annotations:
          summary: "The inbox of {{ $labels.route }} is {{ $value | humanizePercentage }} full."

      - alert: WaxsealDiskNearlyFull
        expr: waxseal_inbox_disk_free_bytes < 256 * 2^20
        labels: { severity: critical }
        annotations:
          summary: "The inbox's disk has {{ $value | humanize1024 }}B left."

      - alert: WaxsealDeliveriesLate
        expr: max without (instance, pod) (waxseal_inbox_oldest_age_seconds) > 900
        labels: { severity: warning }
        annotations:
          summary: "A delivery to {{ $labels.route }} has waited over 15 minutes."

      - alert: WaxsealDeadLetters
        expr: max without (instance, pod) (waxseal_inbox_dead) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.route }} has dead letters: {{ $value }}."

      - alert: WaxsealConnectionsTurnedAway
        expr: increase(waxseal_gateway_errors_total{code="too-many-connections"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Clients were turned away at `limits.connections`."

      - alert: WaxsealReloadFailed
        expr: increase(waxseal_gateway_reloads_total{outcome="failed"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The file did not load, and the gateway will not start with it."

      - alert: WaxsealCertificateExpiring
        expr: waxseal_gateway_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The certificate expires within a week."
