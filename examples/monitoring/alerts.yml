groups:
  - name: attrium
    rules:
      - alert: AttriumDown
        expr: up{job=~"attrium-.*"} == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: Prometheus cannot reach this process.

      - alert: AttriumNoLease
        expr: attrium_lease_remaining_seconds == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: This sidecar has lost its authority, and denies what needs stored attributes.

      - alert: AttriumFaults
        expr: >-
          sum by (instance) (rate(attrium_decision_faults_total{cause!="invalid"}[5m]))
          / sum by (instance) (rate(attrium_decisions_total[5m])) > 0.01
        for: 5m
        labels: {severity: page}
        annotations:
          summary: Over 1% of decisions are denials that no rule chose.

      - alert: AttriumStaleDecisions
        expr: sum by (instance) (rate(attrium_stale_decisions_total[5m])) > 0
        labels: {severity: ticket}
        annotations:
          summary: This sidecar is deciding under max_stale, so a revocation may not have reached it.

      - alert: AttriumPluginRefused
        expr: attrium_plugin_broken == 1
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: A changed plugin does not load, and an earlier version is in force. The log says why.

      - alert: AttriumPredictorFailing
        expr: sum by (instance) (increase(attrium_plugin_faults_total{kind="predictor"}[10m])) > 0
        labels: {severity: ticket}
        annotations:
          summary: The predictor fails, and invalidation serves instead. Only cost is affected.

      - alert: AttriumSlowWrites
        expr: >-
          histogram_quantile(0.9, sum by (instance, le) (rate(attrium_write_duration_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Writes are slow. Look for sidecars whose leases keep running out.

      - alert: AttriumLogLosingRecords
        expr: sum by (instance) (increase(attrium_log_lost_total[5m])) > 0
        labels: {severity: page}
        annotations:
          summary: The decision log cannot take records, so requests are denied or go unrecorded.

      - alert: AttriumIssuerUnreachable
        expr: sum by (instance) (rate(attrium_issuer_fetches_total{result="failed"}[5m])) > 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: An issuer's keys cannot be fetched. The last ones serve for a day.

      - alert: AttriumSourceStale
        expr: attrium_source_fresh == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: A followed database is past its max_lag, or has no whole snapshot. Decisions that need it are denied.

      - alert: AttriumSourceLagging
        expr: attrium_source_lag_seconds > attrium_source_max_lag_seconds / 2 and attrium_source_fresh == 1
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: A followed database is behind by over half of its max_lag.

      - alert: AttriumSourceRetainsWal
        expr: attrium_source_retained_wal_bytes > 1e9
        for: 10m
        labels: {severity: page}
        annotations:
          summary: Attrium's slot keeps over 1 GB of log in a followed database, whose disk may fill.

      - alert: AttriumSourceUnmappedRows
        expr: attrium_source_unmapped_rows > 0
        for: 1m
        labels: {severity: ticket}
        annotations:
          summary: Rows of a followed database cannot be mapped, and deny. GET /v1/sources/NAME lists them.

      - alert: AttriumCertificateExpiring
        expr: attrium_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: The certificate in force expires within 14 days. Replace its files, which needs no restart.

      - alert: AttriumSettingsRefused
        expr: attrium_settings_broken == 1
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: attrium.toml or a file that it names is refused, and earlier settings are in force. The log says why.

      - alert: AttriumRestartNeeded
        expr: attrium_settings_restart_needed == 1
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: A changed setting has waited an hour for this process to restart. The log names it.

      - alert: AttriumPolicySetMissing
        expr: attrium_policy_set_missing == 1
        for: 2m
        labels: {severity: page}
        annotations:
          summary: This sidecar lacks the published policies, and denies. `attrium status` says why.

      # Where one Prometheus watches several fleets, give each fleet's targets a label `fleet`, as the Helm chart does.
      - alert: AttriumPolicySetsDiffer
        expr: count by (fleet) (count by (fleet, digest) (attrium_policy_set_info{kind="live", source="authority"})) > 1
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: Sidecars that follow the authority hold different policies. `attrium status` lists them.
